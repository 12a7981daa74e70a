// The library in the life of a process: the loader, threads, fork and system calls that fail.

#define _GNU_SOURCE
#include "check.h"
#include <dlfcn.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <pthread.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

// Not in every C library yet.
__attribute__((weak)) void free_sized(void *, size_t);
__attribute__((weak)) void free_aligned_sized(void *, size_t, size_t);

// The scenario's own arguments.
static char **arguments;

static size_t status(const char *field) {
    char text[4096] = "";
    FILE *file = fopen("/proc/self/status", "r");
    CHECK(file && fread(text, 1, sizeof text - 1, file) > 0);
    fclose(file);
    return strtoul(strstr(text, field) + strlen(field), NULL, 10);
}

// Works every layer of the heap with about `bytes`. No call may touch errno.
static void burst(size_t bytes) {
    size_t sizes[] = {24, 200, 3 * KIB, 30 * KIB, 100 * KIB}, count = bytes / (27 * KIB);
    void **blocks = malloc(count * sizeof *blocks);
    errno = EDOM;
    for (size_t i = 0; i < count; i++) {
        size_t size = sizes[i % COUNT(sizes)];
        blocks[i] = calloc(size / 2, 1);
        CHECK(blocks[i] && holds(blocks[i], size / 2, 0));
        CHECK((blocks[i] = realloc(blocks[i], size)));
        memset(blocks[i], 1 + i % 255, size);
    }
    for (size_t i = 0; i < count; i++) {
        CHECK(holds(blocks[i], sizes[i % COUNT(sizes)], 1 + i % 255));
        free(blocks[i]);
    }
    free(blocks);
    CHECK(errno == EDOM);
}

static void *small_burst(void *unused) {
    burst(MIB);
    return unused;
}

static void in_threads(void *(*work)(void *), void (*meanwhile)(void)) {
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT(threads); i++)
        CHECK(pthread_create(&threads[i], NULL, work, NULL) == 0);
    if (meanwhile) meanwhile();
    for (size_t i = 0; i < COUNT(threads); i++) pthread_join(threads[i], NULL);
}

static void each_symbol_is_ours(void) {
    for (char **name = arguments; *name; name++) {
        Dl_info found;
        fprintf(stderr, "%s\n", *name);
        CHECK(dladdr(dlsym(RTLD_DEFAULT, *name), &found) && strstr(found.dli_fname, "banditalloc"));
    }
}

static void sized_frees_free(void) {
    for (size_t size = 64; size <= MIB; size *= 4) {
        void *plain = malloc(size), *aligned = aligned_alloc(64, size);
        free_sized(plain, size);
        CHECK(malloc(size) == plain);
        free_aligned_sized(aligned, 64, size);
        CHECK(aligned_alloc(64, size) == aligned);
    }
    free_sized(NULL, 8);
    CHECK(aligned_alloc(24, 48) == NULL && errno == EINVAL);
}

static void growth_in_small_steps_copies_linearly(void) {
    char *blocks[2] = {NULL, NULL};
    size_t copied = 0, most = 32 * MIB;
    for (size_t size = 64; size <= most; size += 64)
        for (size_t i = 0; i < COUNT(blocks); i++) {
            char *before = blocks[i];
            CHECK((blocks[i] = realloc(before, size)));
            copied += blocks[i] == before ? 0 : size;
        }
    CHECK(copied < 2 * 8 * most);
    CHECK(malloc_usable_size(realloc(blocks[0], most / 2)) == most / 2);
}

static void nothing(void) {}

static int ran_early;

// Runs ahead of every constructor, the C library's too. glibc's tables of handlers grow with
// `malloc`, under the locks that the allocator's own set-up needs.
static void early(int argc, char **argv) {
    if (argc < 2 || strcmp(argv[1], "malloc_works_before_constructors") != 0) return;
    alarm(120);
    for (int i = 0; i < 100; i++) CHECK(atexit(nothing) == 0);
    for (int i = 0; i < 100; i++) CHECK(pthread_atfork(nothing, nothing, nothing) == 0);
    CHECK(!dlsym(RTLD_DEFAULT, "no such symbol")); // allocates its message
    burst(16 * MIB);
    ran_early = 1;
}
__attribute__((used, section(".preinit_array"))) static void (*run_early)(int, char **) = early;

static void malloc_works_before_constructors(void) {
    CHECK(ran_early && !dlsym(RTLD_NEXT, "nor this one") && strstr(dlerror(), "nor this one"));
    burst(16 * MIB);
}

static pthread_barrier_t turn;
static char *(*plugin_local)(void);

// After each `dlopen`, the loader updates a thread's table of TLS blocks with `malloc` and `free`.
static void *follow_plugins(void *unused) {
    for (char **path = arguments; *path; path++) {
        pthread_barrier_wait(&turn);
        burst(MIB);
        CHECK(++*plugin_local() == 1);
        pthread_barrier_wait(&turn);
    }
    return unused;
}

static void open_plugins(void) {
    for (char **path = arguments; *path; path++) {
        void *plugin = dlopen(*path, RTLD_NOW);
        CHECK(plugin && (plugin_local = dlsym(plugin, "local")));
        pthread_barrier_wait(&turn);
        pthread_barrier_wait(&turn);
        if ((path - arguments) % 3 == 0) dlclose(plugin);
    }
}

static void malloc_works_from_tls_set_up(void) {
    pthread_barrier_init(&turn, NULL, 5);
    in_threads(follow_plugins, open_plugins);
}

static void fork_and_allocate(void) {
    int outcome = -1;
    pid_t child = fork();
    if (child == 0) {
        alarm(60);
        burst(MIB);
        exit(0);
    }
    CHECK(waitpid(child, &outcome, 0) == child && outcome == 0);
}

static void threads_and_forks_leave_nothing_behind(void) {
    for (int round = 0; round < 300; round++)
        in_threads(small_burst, round % 5 ? NULL : fork_and_allocate);
    malloc_trim(0);
    CHECK(status("RssAnon:") * KIB < 8 * MIB);
}

static void memory_goes_back_on_request_and_in_time(void) {
    burst(128 * MIB);
    CHECK(malloc_trim(0) == 1 && status("RssAnon:") * KIB < 12 * MIB);
    burst(128 * MIB);
    while (status("RssAnon:") * KIB >= 12 * MIB) usleep(10000);
    CHECK(status("Threads:") == 2);
}

static void a_full_address_space_refuses_all_but_shrinking(void) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){256 * MIB, 256 * MIB}) == 0);
    char *kept = strcpy(malloc(20 * KIB), "kept");
    void **newest = NULL, **block;
    size_t count = 0;
    for (; (block = malloc(KIB)); count++) *block = newest, newest = block;
    CHECK(errno == ENOMEM && count * KIB > 192 * MIB);
    CHECK(realloc(kept, MIB) == NULL && (kept = realloc(kept, 3 * KIB)) && !strcmp(kept, "kept"));
    while ((block = newest)) newest = *block, free(block);
    burst(64 * MIB);
}

// Makes one system call of this process fail, as a sandbox would.
static void refuse(long number) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT(steps), steps};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
    CHECK(syscall(number, 0, 0, 0) == -1 && errno == EPERM);
}

// Without a thread, and with no delay, `free` itself makes the calls that fail.
static void failing_system_calls_change_neither_errno_nor_contents(void) {
    const char *names[] = {"madvise", "mremap", "munmap", "clone", "clone3"};
    long numbers[] = {SYS_madvise, SYS_mremap, SYS_munmap, SYS_clone, SYS_clone3};
    int has_threads = 1;
    for (char **name = arguments; *name; name++) {
        size_t i = 0;
        while (strcmp(*name, names[i]) != 0) CHECK(++i < COUNT(names));
        refuse(numbers[i]);
        has_threads &= numbers[i] != SYS_clone;
    }
    for (int round = 0; round < 4; round++) {
        burst(64 * MIB);
        usleep(20000);
        if (round % 2) malloc_trim(0);
    }
    CHECK(status("Threads:") == 1u + has_threads);
}

// Between the two calls of `getppid`, every system call is the allocator's.
static void uses_every_kind_of_system_call(void) {
    getppid();
    burst(64 * MIB);
    malloc_trim(0);
    burst(64 * MIB);
    getppid();
}

static void passes_a_foreign_pointer(void) {
    static _Alignas(16) char in_data[64];
    _Alignas(16) char on_stack[64];
    char *mapped = mmap(NULL, MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    char *large = malloc(MIB), *freed = malloc(MIB);
    free(freed);
    void *pointers[] = {in_data, on_stack, mapped, large + 4 * KIB, freed, (void *)-16};
    void *pointer = pointers[atoi(arguments[1])];
    prctl(PR_SET_DUMPABLE, 0);
    if (strcmp(arguments[0], "free") == 0) free(pointer);
    if (strcmp(arguments[0], "realloc") == 0) CHECK(realloc(pointer, 100));
    if (strcmp(arguments[0], "malloc_usable_size") == 0) malloc_usable_size(pointer);
}

static void calls_new_without_a_runtime(void) {
    void *(*nothrow)(size_t, void *) = dlsym(RTLD_DEFAULT, "_ZnwmRKSt9nothrow_t");
    void *(*throwing)(size_t) = dlsym(RTLD_DEFAULT, "_Znwm");
    prctl(PR_SET_DUMPABLE, 0);
    CHECK(nothrow(SIZE_MAX, NULL) == NULL);
    fputs("null\n", stderr);
    throwing(SIZE_MAX);
}

int main(int argc, char **argv) {
    arguments = argv + 2;
    SCENARIO(each_symbol_is_ours)
    SCENARIO(sized_frees_free)
    SCENARIO(growth_in_small_steps_copies_linearly)
    SCENARIO(malloc_works_before_constructors)
    SCENARIO(malloc_works_from_tls_set_up)
    SCENARIO(threads_and_forks_leave_nothing_behind)
    SCENARIO(memory_goes_back_on_request_and_in_time)
    SCENARIO(a_full_address_space_refuses_all_but_shrinking)
    SCENARIO(failing_system_calls_change_neither_errno_nor_contents)
    SCENARIO(uses_every_kind_of_system_call)
    SCENARIO(passes_a_foreign_pointer)
    SCENARIO(calls_new_without_a_runtime)
    return 2;
}
