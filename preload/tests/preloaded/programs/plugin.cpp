// A library to open late: it has thread-local storage, and brings the C++ runtime with it.

#include <cstdint>
#include <new>

extern "C" char *local() {
    static thread_local char bytes[300];
    return bytes;
}

extern "C" int catches_bad_alloc() {
    try {
        operator delete(operator new(SIZE_MAX / 4));
        return false;
    } catch (const std::bad_alloc &) {
        return true;
    }
}
