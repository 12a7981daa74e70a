// A program with a `malloc` of its own, which the loader prefers to a preloaded one.

#include "check.h"

__attribute__((weak)) void free_sized(void *, size_t);
// C++'s `new[]` and `delete[]`.
__attribute__((weak)) void *_Znam(size_t);
__attribute__((weak)) void _ZdaPv(void *);

static _Alignas(16) char arena[MIB];
static size_t used;
static void *last_freed;

void *malloc(size_t size) {
    CHECK((used += (size + 16) / 16 * 16) < sizeof arena / 2);
    return arena + used - (size + 16) / 16 * 16;
}

void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *block, size_t size) {
    return block ? memmove(malloc(size), block, size) : malloc(size);
}

void free(void *block) { last_freed = block; }

static void functions_that_it_lacks_call_its_own(void) {
    char *block = reallocarray(strdup("kept"), 10, 10);
    CHECK(block >= arena && block < arena + sizeof arena && strcmp(block, "kept") == 0);
    free_sized(block, 100);
    CHECK(last_freed == block);
    block = _Znam(100);
    CHECK(block >= arena && block < arena + sizeof arena);
    _ZdaPv(block);
    CHECK(last_freed == block);
}

int main(int argc, char **argv) {
    SCENARIO(functions_that_it_lacks_call_its_own)
    return 2;
}
