// Something for the compiler to chew on.

#include <algorithm>
#include <functional>
#include <map>
#include <memory>
#include <sstream>
#include <unordered_map>
#include <vector>

template <class Key> std::string ranking(const std::vector<Key> &keys) {
    std::unordered_map<Key, int> counts;
    for (const Key &key : keys) counts[key]++;
    std::multimap<int, std::shared_ptr<Key>, std::greater<>> ranked;
    for (const auto &[key, count] : counts) ranked.emplace(count, std::make_shared<Key>(key));
    std::vector<Key> sorted = keys;
    std::stable_sort(sorted.begin(), sorted.end());
    std::ostringstream text;
    for (const auto &[count, key] : ranked) text << count << ' ' << *key << ' ' << sorted.front();
    return text.str();
}

template std::string ranking(const std::vector<std::string> &);
