// A C program that runs a scenario of operators.cpp in each of the plug-ins that follow its name.
// Their C++ runtimes come late, and none sees another.

#define _GNU_SOURCE
#include "check.h"
#include <dlfcn.h>

static void *open_plugin(const char *path) {
    void *plugin = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    if (!plugin) fprintf(stderr, "%s\n", dlerror());
    CHECK(plugin && !dlsym(RTLD_DEFAULT, "__cxa_throw"));
    return plugin;
}

static void run(void *plugin, char **argv) {
    int (*start)(int, char **) = dlsym(plugin, "main");
    CHECK(start && start(2, argv) == 0);
}

int main(int argc, char **argv) {
    CHECK(argc > 2);
    if (strcmp(argv[1], "ends_with_new") == 0) {
        void *(*ends_with_new)(size_t) = dlsym(open_plugin(argv[2]), argv[1]);
        ends_with_new(SIZE_MAX / 4);
        return 1;
    }
    // One at a time, so that what was found in one is gone for the next.
    for (int i = 2; i < argc; i++) {
        void *plugin = open_plugin(argv[i]);
        run(plugin, argv);
        CHECK(dlclose(plugin) == 0);
    }
    // Then side by side.
    for (int i = 2; i < argc; i++) open_plugin(argv[i]);
    for (int i = 2; i < argc; i++) run(open_plugin(argv[i]), argv);
}
