// A library whose constructor runs before the allocator's, and before the C library's.

#include "check.h"
#include <dlfcn.h>

__attribute__((constructor)) static void allocate(void) {
    write(STDERR_FILENO, "first\n", 6);
    CHECK(!dlsym(RTLD_DEFAULT, "no such symbol")); // allocates its message
    for (size_t size = 1; size <= 4 * MIB; size *= 2) {
        void *block = realloc(calloc(size, 1), 2 * size);
        CHECK(block && holds(block, size, 0));
        free(block);
    }
    write(STDERR_FILENO, "done\n", 5);
}
