// A library to open late: it has thread-local storage, and brings the C++ runtime with it.

#include <new>

extern "C" char *local() {
    static thread_local char bytes[300];
    operator delete(operator new(sizeof bytes));
    return bytes;
}
