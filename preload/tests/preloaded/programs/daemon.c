// A program that believes it has one thread: it drops root, enters namespaces, loads libraries and
// forks in signal handlers.

#define _GNU_SOURCE
#include "check.h"
#include <dlfcn.h>
#include <errno.h>
#include <glob.h>
#include <grp.h>
#include <linux/capability.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>

// The C library has it, but in no header.
int capset(cap_user_header_t, cap_user_data_t);

static char **arguments;

static void grow(size_t bytes) {
    for (size_t i = 0; i < bytes / KIB; i++) memset(malloc(KIB), 1, KIB);
}

// Counts the threads, and checks that each has the rights of the first.
static size_t count_equal_threads(void) {
    glob_t tasks;
    char rights[2][1024] = {""}, line[256];
    CHECK(glob("/proc/self/task/*/status", 0, NULL, &tasks) == 0 && tasks.gl_pathc <= 2);
    for (size_t i = 0; i < tasks.gl_pathc; i++) {
        FILE *status = fopen(tasks.gl_pathv[i], "r");
        while (fgets(line, sizeof line, status))
            if (strstr(line, "id:\t") == line + 1 && line[0] != 'P' || strstr(line, "Cap") == line)
                strcat(rights[i], line);
        fclose(status);
        CHECK(strstr(rights[i], "Uid") && strcmp(rights[i], rights[0]) == 0);
    }
    return tasks.gl_pathc;
}

// libcap goes through `syscall`, and other libraries through the named functions.
#define CALL(name, ...) (*arguments ? syscall(SYS_##name, __VA_ARGS__) : name(__VA_ARGS__))

static void keep(unsigned capabilities) {
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[2] = {{capabilities, capabilities}};
    CHECK(CALL(capset, &header, sets) == 0);
}

static void root_is_dropped(void) {
    grow(40 * MIB);
    CHECK(count_equal_threads() == 2 && CALL(prctl, PR_CAPBSET_DROP, CAP_SYS_ADMIN, 0, 0, 0) == 0);
    CHECK(count_equal_threads() == 2 && CALL(prctl, PR_SET_KEEPCAPS, 1, 0, 0, 0) == 0);
    CHECK(setresuid(65534, 65534, 65534) == 0);
    keep(1 << CAP_SETGID | 1 << CAP_NET_BIND_SERVICE);
    CHECK(count_equal_threads() && setgroups(0, NULL) == 0 && setresgid(65534, 65534, 65534) == 0);
    keep(1 << CAP_NET_BIND_SERVICE);
    CHECK(count_equal_threads() == 2 && setgid(0) == -1 && errno == EPERM);
    keep(0);
    CHECK(count_equal_threads() == 2);
}

static int background_thread(void) {
    glob_t tasks;
    CHECK(glob("/proc/self/task/*", 0, NULL, &tasks) == 0 && tasks.gl_pathc == 2);
    int sum = 0;
    for (size_t i = 0; i < 2; i++) sum += atoi(strrchr(tasks.gl_pathv[i], '/') + 1);
    return sum - getpid();
}

// Nothing shows a thread's Landlock rules, but a new thread has those of its starter.
static void landlock_gets_a_new_thread(void) {
    grow(40 * MIB);
    int before = background_thread();
    CHECK(syscall(SYS_landlock_restrict_self, -1, 0) == -1 && background_thread() != before);
}

// The kernel refuses the last two calls to a process that has other threads.
static void namespaces_are_entered(void) {
    int mounts = fileno(fopen("/proc/self/ns/mnt", "r"));
    grow(40 * MIB);
    CHECK(count_equal_threads() == 2 && CALL(unshare, CLONE_NEWNS) == 0);
    CHECK(CALL(setns, -1, 0) == -1 && errno == EBADF);
    CHECK(CALL(setns, mounts, CLONE_NEWNS) == 0 && CALL(unshare, CLONE_NEWUSER) == 0);
    CHECK(count_equal_threads() == 2);
}

// The kernel gives no new thread to a process whose children go to another PID namespace.
static void a_pid_namespace_gets_the_thread(void) {
    int outcome = -1;
    grow(40 * MIB);
    CHECK(count_equal_threads() == 2 && CALL(unshare, CLONE_NEWPID) == 0);
    grow(2 * MIB);
    CHECK(count_equal_threads() == 1);
    if (fork() == 0) {
        grow(2 * MIB);
        _exit(getpid() != 1 || count_equal_threads() != 2);
    }
    CHECK(wait(&outcome) > 0 && outcome == 0);
}

static int countdown;

// The loader calls this as it grows its tables. The heap gets big at the call that is chosen.
void *malloc(size_t size) {
    extern void *__libc_malloc(size_t);
    if (countdown > 0 && --countdown == 0) memset(__libc_malloc(16 * MIB), 1, 16 * MIB);
    return __libc_malloc(size);
}

// The table of thread-local storage grows at one of the last calls. Each child tries another.
static void the_thread_starts_after_a_large_dlopen(void) {
    int *calls = mmap(NULL, 4, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int from_the_end = -1; from_the_end < 12; from_the_end++) {
        int outcome = -1;
        if (fork() == 0) {
            countdown = *calls ? *calls - from_the_end : 1 << 30;
            CHECK(dlopen(arguments[0], RTLD_NOW) && (countdown == 0) == (*calls != 0));
            if (!*calls) *calls = (1 << 30) - countdown, _exit(0);
            grow(2 * MIB);
            _exit(count_equal_threads() != 2);
        }
        CHECK(wait(&outcome) > 0 && outcome == 0);
    }
}

static volatile sig_atomic_t forks, is_child;

static void fork_once(int unused) {
    int outcome = -1;
    pid_t child = fork();
    if ((is_child = child == 0)) return;
    CHECK(waitpid(child, &outcome, 0) == child && outcome == 0);
    forks++;
}

static void a_signal_handler_forks(void) {
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1};
    signal(SIGUSR1, fork_once);
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    while (forks < 200 && !is_child) {
        int before = forks;
        timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 100000}, NULL);
        while (forks == before && !is_child) free(malloc(2 * MIB));
    }
    grow(MIB);
}

static pthread_mutex_t library_lock = PTHREAD_MUTEX_INITIALIZER;
static void lock(void) { pthread_mutex_lock(&library_lock); }
static void unlock(void) { pthread_mutex_unlock(&library_lock); }
static void register_handlers(void) { pthread_atfork(lock, unlock, unlock); }
__attribute__((used, section(".preinit_array"))) static void (*early)(void) = register_handlers;

static void *allocate_under_the_lock(void *unused) {
    for (;; sched_yield()) lock(), free(malloc(2 * MIB)), unlock();
}

static void the_earliest_fork_handlers_may_take_a_lock(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, allocate_under_the_lock, NULL) == 0);
    while (forks < 100 && !is_child) fork_once(0);
    _exit(0);
}

int main(int argc, char **argv) {
    arguments = argv + 2;
    SCENARIO(root_is_dropped)
    SCENARIO(landlock_gets_a_new_thread)
    SCENARIO(namespaces_are_entered)
    SCENARIO(a_pid_namespace_gets_the_thread)
    SCENARIO(the_thread_starts_after_a_large_dlopen)
    SCENARIO(a_signal_handler_forks)
    SCENARIO(the_earliest_fork_handlers_may_take_a_lock)
    return 2;
}
