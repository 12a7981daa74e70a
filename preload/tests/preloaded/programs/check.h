// What the test programs share. Each runs the scenario that its argument names.

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define COUNT(array) (sizeof(array) / sizeof *(array))

#define CHECK(condition)                                                     \
    do {                                                                     \
        if (!(condition)) {                                                  \
            fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition);  \
            _exit(1);                                                        \
        }                                                                    \
    } while (0)

// In `main`. The alarm turns a deadlock into a failure.
#define SCENARIO(name)                                \
    if (argc > 1 && strcmp(argv[1], #name) == 0) {    \
        alarm(120);                                   \
        name();                                       \
        return 0;                                     \
    }

static inline int is_aligned(const void *block, size_t align) {
    return block && (uintptr_t)block % align == 0;
}

static inline int holds(const void *block, size_t size, int byte) {
    const unsigned char *bytes = (const unsigned char *)block;
    return size == 0 || (bytes[0] == byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}
