// What glibc promises. Each scenario must pass without the preload library too.

#include "check.h"
#include <errno.h>
#include <malloc.h>

static void fill(void *block, size_t size, size_t align) {
    CHECK(is_aligned(block, align) && malloc_usable_size(block) >= size);
    memset(block, 0xA5, malloc_usable_size(block));
}

static void every_size_is_aligned_usable_and_zeroed(void) {
    for (size_t size = 0; size < 3 * MIB; size += 1 + size / 40) {
        void *blocks[4];
        for (size_t i = 0; i < COUNT(blocks); i++) fill(blocks[i] = malloc(size), size, 16);
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
        void *zeroed = calloc(size, 1);
        CHECK(is_aligned(zeroed, 16) && holds(zeroed, size, 0));
        free(zeroed);
    }
}

static void aligned_blocks_can_be_resized_and_freed(void) {
    size_t page = sysconf(_SC_PAGESIZE);
    for (size_t align = sizeof(void *); align <= 4 * MIB; align *= 2) {
        size_t sizes[] = {0, 1, align - 1, align, align + 1, 3 * align};
        for (size_t s = 0; s < COUNT(sizes); s++) {
            size_t size = sizes[s];
            void *blocks[] = {NULL, aligned_alloc(align, size), memalign(align - 1, size)};
            CHECK(posix_memalign(&blocks[0], align, size) == 0);
            for (size_t i = 0; i < COUNT(blocks); i++) {
                fill(blocks[i], size, align);
                void *grown = realloc(blocks[i], size + 5 * KIB);
                CHECK(is_aligned(grown, 16) && holds(grown, size, 0xA5));
                free(grown);
            }
            void *paged = valloc(size), *padded = pvalloc(size);
            fill(paged, size, page);
            fill(padded, (size + page - 1) / page * page, page);
            free(paged);
            free(padded);
        }
    }
}

static void realloc_keeps_contents(void) {
    srand(1);
    unsigned char *block = NULL;
    size_t size = 0;
    for (int step = 0; step < 3000; step++) {
        size_t wanted = 1 + rand() % ((size_t)1 << rand() % 21);
        block = step % 2 ? realloc(block, wanted) : reallocarray(block, 1, wanted);
        CHECK(is_aligned(block, 16) && holds(block, size < wanted ? size : wanted, step % 256));
        memset(block, (step + 1) % 256, size = malloc_usable_size(block));
        CHECK(size >= wanted);
    }
    free(block);
}

static void zero_sizes_and_null(void) {
    errno = 0;
    void *first = malloc(0), *second = malloc(0), *third = realloc(NULL, 0);
    CHECK(first && second && third && first != second && second != third);
    CHECK(realloc(first, 0) == NULL && errno == 0);
    CHECK(malloc(0) == first); // so that freed it
    free(NULL);
    CHECK(malloc_usable_size(NULL) == 0);
}

#define REFUSED(call) CHECK((errno = 0, (call) == NULL && errno == ENOMEM))

static void impossible_requests_give_null_and_an_error(void) {
    size_t vast[] = {SIZE_MAX, SIZE_MAX - 15, SIZE_MAX - 4 * KIB, SIZE_MAX / 2 + 1, SIZE_MAX / 2,
                     SIZE_MAX / 4};
    size_t kept_sizes[] = {24, MIB};
    void *out = &out;
    for (size_t i = 0; i < COUNT(vast); i++) {
        REFUSED(malloc(vast[i]));
        REFUSED(calloc(vast[i], 1));
        REFUSED(calloc(vast[i], vast[i]));
        REFUSED(aligned_alloc(64, vast[i]));
        REFUSED(valloc(vast[i]));
        REFUSED(pvalloc(vast[i]));
        CHECK(posix_memalign(&out, 64, vast[i]) == ENOMEM && out == &out);
        for (size_t k = 0; k < COUNT(kept_sizes); k++) {
            void *kept = malloc(kept_sizes[k]);
            fill(kept, kept_sizes[k], 16);
            REFUSED(realloc(kept, vast[i]));
            REFUSED(reallocarray(kept, vast[i], 2));
            CHECK(holds(kept, kept_sizes[k], 0xA5));
            free(kept);
        }
    }
    size_t bad_aligns[] = {0, 1, sizeof(void *) / 2, 24, SIZE_MAX};
    for (size_t i = 0; i < COUNT(bad_aligns); i++)
        CHECK(posix_memalign(&out, bad_aligns[i], 8) == EINVAL && out == &out);
    CHECK(memalign(SIZE_MAX, 8) == NULL && errno == EINVAL);
    REFUSED(memalign(SIZE_MAX / 4 + 1, 8));
}

int main(int argc, char **argv) {
    SCENARIO(every_size_is_aligned_usable_and_zeroed)
    SCENARIO(aligned_blocks_can_be_resized_and_freed)
    SCENARIO(realloc_keeps_contents)
    SCENARIO(zero_sizes_and_null)
    SCENARIO(impossible_requests_give_null_and_an_error)
    return 2;
}
