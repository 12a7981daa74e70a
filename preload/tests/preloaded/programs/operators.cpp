// C++'s operators. It is built as a program, and as a plug-in whose `main` host.c calls.
//
// With -DREPLACES, the program has its own plain `new` and `delete`, which the other forms must call.

#include "check.h"
#include <exception>
#include <initializer_list>
#include <malloc.h>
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
        char *block = size < SIZE_MAX - 16 ? static_cast<char *>(malloc(size + 16)) : nullptr;
        if (block) return live++, block + 16;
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

static void a_wrong_size_does_no_harm() {
    align_val_t wide{256};
    for (size_t wrong : {size_t{0}, size_t{8}, 3 * KIB, 64 * MIB}) {
        operator delete(operator new(100), wrong);
        operator delete[](operator new[](100), wrong);
        operator delete(operator new(100, wide), wrong, wide);
        operator delete[](operator new[](100, wide), wrong, wide);
        // A block that went to the list of the wrong size would come back here.
        for (int i = 0; i < 4; i++) CHECK(malloc_usable_size(operator new(wrong)) >= wrong);
    }
}

struct Form {
    bool throws, is_aligned;
    void *(*obtain)(size_t size, align_val_t align);
    void (*release)(void *block, align_val_t align);
};

#define FORM(throws, is_aligned, obtain, release)                             \
    {throws, is_aligned, [](size_t size, align_val_t align) { return obtain; }, \
     [](void *block, align_val_t align) { release; }}

static const Form forms[] = {
    FORM(true, false, operator new(size), operator delete(block)),
    FORM(true, false, operator new[](size), operator delete[](block)),
    FORM(true, true, operator new(size, align), operator delete(block, align)),
    FORM(true, true, operator new[](size, align), operator delete[](block, align)),
    FORM(false, false, operator new(size, nothrow), operator delete(block)),
    FORM(false, false, operator new[](size, nothrow), operator delete[](block)),
    FORM(false, true, operator new(size, align, nothrow), operator delete(block, align)),
    FORM(false, true, operator new[](size, align, nothrow), operator delete[](block, align)),
};

template <class Error = std::bad_alloc>
static bool fails(const Form &form, size_t size, size_t align = 256) {
    try {
        return form.obtain(size, align_val_t{align}) == nullptr && !form.throws;
    } catch (const Error &) {
        return form.throws;
    }
}

static bool fails_once_the_handler_gives_up(const Form &form, size_t size, size_t align = 256) {
    handler_calls = 0;
    std::set_new_handler([] {
        if (++handler_calls == 3) std::set_new_handler(nullptr);
    });
    return fails(form, size, align) && handler_calls == 3;
}

static void failure_calls_the_handler_and_throws() {
    for (const Form &form : forms) {
        CHECK(fails_once_the_handler_gives_up(form, SIZE_MAX / 4));
        CHECK(fails(form, SIZE_MAX / 4));
    }
}

static void the_handler_may_throw() {
    struct Own : std::bad_alloc {};
    std::set_new_handler([] { throw Own(); });
    for (const Form &form : forms) CHECK(fails<Own>(form, SIZE_MAX / 4));
    CHECK(std::uncaught_exceptions() == 0);
    std::set_new_handler(nullptr);
}

// libstdc++ by itself rounds some of these sizes up to zero, and grants them.
static void absurd_requests_fail() {
    for (const Form &form : forms) {
        for (size_t align : {size_t{1}, size_t{256}, 2 * MIB, SIZE_MAX / 2 + 1})
            for (size_t size : {SIZE_MAX / 2, SIZE_MAX / 2 + 1, SIZE_MAX - 100, SIZE_MAX})
                CHECK(fails_once_the_handler_gives_up(form, size, align));
        for (size_t align : {SIZE_MAX / 8 + 1, SIZE_MAX / 2 + 1})
            for (size_t size : {size_t{0}, size_t{1}, 4 * MIB})
                CHECK(!form.is_aligned || fails_once_the_handler_gives_up(form, size, align));
    }
}

static void *reserve;

// Under a limit of 64 MiB.
static void the_handler_may_make_room() {
    for (const Form &form : forms) {
        CHECK(reserve = malloc(40 * MIB));
        std::set_new_handler([] {
            free(reserve);
            reserve = nullptr;
            std::set_new_handler(nullptr);
        });
        void *block = form.obtain(40 * MIB, align_val_t{256});
        CHECK(is_aligned(block, form.is_aligned ? 256 : 16) && !reserve);
        form.release(block, align_val_t{256});
    }
}

// Under a limit. Not even the loader gets any memory.
static void failure_needs_no_memory() {
    // A runtime that was opened late allocates its thread-locals at the first exception.
    try {
        throw 0;
    } catch (int) {
    }
    void *taken = nullptr;
    for (size_t size = MIB; size >= 16; size -= size > KIB ? size / 8 : 8)
        while (void *block = malloc(size)) *static_cast<void **>(block) = taken, taken = block;
    for (const Form &form : forms) CHECK(fails_once_the_handler_gives_up(form, 24));
    while (void *block = taken) taken = *static_cast<void **>(block), free(block);
}

// This leaves no frame of the plug-in on the stack. Only its handler ends the process well.
extern "C" __attribute__((optimize("O2"))) void *ends_with_new(size_t size) {
    std::set_new_handler([] { _exit(0); });
    return operator new(size);
}

// Takes an address, for which a position-dependent program makes a stub.
static void aligned_new_beside_a_stub() {
    void *(*volatile function)(size_t, size_t) = aligned_alloc;
    CHECK(function && is_aligned(operator new[](8, align_val_t{256}), 256));
}

int main(int argc, char **argv) {
    SCENARIO(every_form_allocates_and_frees)
    SCENARIO(a_wrong_size_does_no_harm)
    SCENARIO(failure_calls_the_handler_and_throws)
    SCENARIO(the_handler_may_throw)
    SCENARIO(absurd_requests_fail)
    SCENARIO(the_handler_may_make_room)
    SCENARIO(failure_needs_no_memory)
    SCENARIO(aligned_new_beside_a_stub)
#ifdef REPLACES
    SCENARIO(the_other_forms_call_the_replacements)
#endif
    return 2;
}
