// C++'s operators. Each scenario must pass without the preload library too.
//
// With -DREPLACES, the program has its own plain `new` and `delete`, which the other forms must call.

#include "check.h"
#include <initializer_list>
#include <new>
#include <sys/resource.h>

using std::align_val_t;
using std::nothrow;

static int handler_calls;

#ifdef REPLACES
static int live;

// The offset makes these blocks useless to anyone else's `delete`.
void *operator new(size_t size) {
    for (;;) {
        if (char *block = static_cast<char *>(malloc(size + 16))) return live++, block + 16;
        if (!std::get_new_handler()) throw std::bad_alloc();
        std::get_new_handler()();
    }
}

void operator delete(void *block) noexcept {
    if (block) live--, free(static_cast<char *>(block) - 16);
}

static void the_other_forms_call_the_replacements() {
    int before = live;
    void *blocks[] = {operator new[](8), operator new(8, nothrow), operator new[](8, nothrow),
                      operator new(8), operator new[](8)};
    CHECK(live == before + 5);
    operator delete[](blocks[0]);
    operator delete(blocks[1], nothrow);
    operator delete[](blocks[2], nothrow);
    operator delete(blocks[3], 8);
    operator delete[](blocks[4], 8);
    CHECK(live == before);
}
#endif

// Fails if `release` does not free: the rounds add up to far more than the address space allowed.
template <class Obtain, class Release>
static void cycle(size_t align, Obtain obtain, Release release) {
    for (size_t size : {size_t{0}, size_t{24}, 5 * KIB, 16 * MIB})
        for (int round = 0; round < 100; round++) {
            char *block = static_cast<char *>(obtain(size));
            CHECK(is_aligned(block, align));
            if (size) block[0] = block[size - 1] = 1;
            release(block, size);
        }
}

#define CYCLE(align, obtain, release) \
    cycle(align, [=](size_t size) { return obtain; }, [=](void *block, size_t size) { release; })

static void every_form_allocates_and_frees() {
    align_val_t wide{256};
    rlimit address_space{512 * MIB, 512 * MIB};
    CHECK(setrlimit(RLIMIT_AS, &address_space) == 0);
    CYCLE(16, operator new(size), operator delete(block));
    CYCLE(16, operator new(size), operator delete(block, size));
    CYCLE(16, operator new(size, nothrow), operator delete(block, nothrow));
    CYCLE(16, operator new[](size), operator delete[](block));
    CYCLE(16, operator new[](size), operator delete[](block, size));
    CYCLE(16, operator new[](size, nothrow), operator delete[](block, nothrow));
    CYCLE(256, operator new(size, wide), operator delete(block, wide));
    CYCLE(256, operator new(size, wide), operator delete(block, size, wide));
    CYCLE(256, operator new(size, wide, nothrow), operator delete(block, wide, nothrow));
    CYCLE(256, operator new[](size, wide), operator delete[](block, wide));
    CYCLE(256, operator new[](size, wide), operator delete[](block, size, wide));
    CYCLE(256, operator new[](size, wide, nothrow), operator delete[](block, wide, nothrow));
}

// Whether `attempt` calls the new-handler until that gives up, and then fails as it should.
template <class Attempt> static bool fails(bool throws, Attempt attempt) {
    handler_calls = 0;
    std::set_new_handler([] {
        if (++handler_calls == 3) std::set_new_handler(nullptr);
    });
    try {
        return attempt() == nullptr && !throws && handler_calls == 3;
    } catch (const std::bad_alloc &) {
        return throws && handler_calls == 3;
    }
}

static void failure_calls_the_handler_and_throws() {
    size_t size = SIZE_MAX / 4;
    align_val_t wide{256};
    CHECK(fails(true, [=] { return operator new(size); }));
    CHECK(fails(true, [=] { return operator new[](size); }));
    CHECK(fails(true, [=] { return operator new(size, wide); }));
    CHECK(fails(true, [=] { return operator new[](size, wide); }));
    CHECK(fails(false, [=] { return operator new(size, nothrow); }));
    CHECK(fails(false, [=] { return operator new[](size, nothrow); }));
    CHECK(fails(false, [=] { return operator new(size, wide, nothrow); }));
    CHECK(fails(false, [=] { return operator new[](size, wide, nothrow); }));
}

int main(int argc, char **argv) {
    SCENARIO(every_form_allocates_and_frees)
    SCENARIO(failure_calls_the_handler_and_throws)
#ifdef REPLACES
    SCENARIO(the_other_forms_call_the_replacements)
#endif
    return 2;
}
