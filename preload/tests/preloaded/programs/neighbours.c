// Code around the allocator that holds locks of its own, or calls back into it.

#define _GNU_SOURCE
#include "check.h"
#include <fcntl.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <sys/wait.h>

static FILE *stream;

// Holds the stream's lock while it allocates.
static void *read_lines(void *unused) {
    for (;;) {
        char *line = NULL;
        size_t size = 0;
        rewind(stream);
        getline(&line, &size, stream);
        free(line);
    }
}

// Holds the lock on the list of streams, which `fork` needs, while it waits for the stream's.
static void *flush_streams(void *unused) {
    for (;;) fflush(NULL);
}

static void forks_pass_threads_that_are_inside_stdio(void) {
    pthread_t thread;
    CHECK(stream = tmpfile());
    for (int i = 0; i < 100000; i++) fputc('x', stream);
    CHECK(pthread_create(&thread, NULL, read_lines, NULL) == 0);
    CHECK(pthread_create(&thread, NULL, flush_streams, NULL) == 0);
    for (int round = 0; round < 50; round++) {
        int outcome = -1;
        pid_t child = fork();
        if (child == 0) _exit(tmpfile() == NULL);
        CHECK(waitpid(child, &outcome, 0) == child && outcome == 0);
    }
    _exit(0);
}

// As tools that redirect paths do. The linker exports it, so it wins over the C library's.
int open(const char *path, int flags, ...) {
    free(malloc(4 * MIB));
    return syscall(SYS_openat, AT_FDCWD, path, flags, 0);
}

static void grow_the_heap(void) {
    for (int i = 0; i < 32 * 1024; i++) memset(malloc(KIB), 1, KIB);
}

static void a_wrapper_of_open_may_allocate(void) {
    grow_the_heap();
    CHECK(open("/dev/null", O_RDONLY) >= 0);
}

// Such a child shares the heap, and a thread that it started would die with it.
static void a_vfork_child_leaves_the_thread_to_its_parent(void) {
    if (vfork() == 0) {
        grow_the_heap();
        _exit(0);
    }
    CHECK(wait(NULL) > 0);
    grow_the_heap();
    char text[4096] = "";
    CHECK(read(open("/proc/self/status", O_RDONLY), text, sizeof text - 1) > 0);
    CHECK(strstr(text, "Threads:\t2\n"));
}

int main(int argc, char **argv) {
    SCENARIO(forks_pass_threads_that_are_inside_stdio)
    SCENARIO(a_wrapper_of_open_may_allocate)
    SCENARIO(a_vfork_child_leaves_the_thread_to_its_parent)
    return 2;
}
