// Another allocator's `new`, whose blocks are of no use to our `delete`.

#include <new>
#include <sys/mman.h>

void *operator new(std::size_t size) {
    void *block = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (block == MAP_FAILED) throw std::bad_alloc();
    return block;
}
