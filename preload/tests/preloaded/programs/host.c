// A C program that opens a C++ plug-in, so the C++ runtime comes late and stays out of sight.

#define _GNU_SOURCE
#include "check.h"
#include <dlfcn.h>

int main(int argc, char **argv) {
    CHECK(!dlsym(RTLD_DEFAULT, "__cxa_throw"));
    int (*catches)(void) = dlsym(dlopen(argv[1], RTLD_NOW | RTLD_LOCAL), "catches_bad_alloc");
    CHECK(catches && catches());
}
