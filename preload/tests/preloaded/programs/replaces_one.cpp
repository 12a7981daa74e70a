// Replaces the one function whose symbol is REPLACED, and prints the forms that reach it.

#include "check.h"
#include <new>

#define QUOTED(text) #text
#define NAME(symbol) QUOTED(symbol)

extern "C" void *__libc_memalign(size_t align, size_t size);
extern "C" void __libc_free(void *block);

static bool is_reached;

// It stands for functions of several signatures, whose arguments all come in registers.
extern "C" void *replacement(size_t first, size_t second) asm(NAME(REPLACED));
extern "C" void *replacement(size_t first, size_t second) {
    const char *name = NAME(REPLACED);
    is_reached = true;
    if (strcmp(name, "free") == 0 || strncmp(name, "_Zd", 3) == 0)
        return __libc_free(reinterpret_cast<void *>(first)), nullptr;
    return __libc_memalign(256, strcmp(name, "aligned_alloc") == 0 ? second : first);
}

#define TRY(call) (is_reached = false, call, is_reached && puts(#call))
#define PAIR(obtain, release) (TRY(block = obtain), TRY(release))

int main() {
    using std::nothrow;
    std::align_val_t wide{256};
    void *block;
    PAIR(operator new(8), operator delete(block));
    PAIR(operator new(8), operator delete(block, 8));
    PAIR(operator new(8, nothrow), operator delete(block, nothrow));
    PAIR(operator new[](8), operator delete[](block));
    PAIR(operator new[](8), operator delete[](block, 8));
    PAIR(operator new[](8, nothrow), operator delete[](block, nothrow));
    PAIR(operator new(8, wide), operator delete(block, wide));
    PAIR(operator new(8, wide), operator delete(block, 8, wide));
    PAIR(operator new(8, wide, nothrow), operator delete(block, wide, nothrow));
    PAIR(operator new[](8, wide), operator delete[](block, wide));
    PAIR(operator new[](8, wide), operator delete[](block, 8, wide));
    PAIR(operator new[](8, wide, nothrow), operator delete[](block, wide, nothrow));
}
