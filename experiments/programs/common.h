/* What the workloads share: a clock, and two ways to fail. Include it first. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { PAGE = 4096 };

/* In nanoseconds. */
static inline double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1e9 + t.tv_nsec;
}

/* The result of a system call, which must have succeeded. */
static inline long must(long result, const char *what) {
    if (result < 0) { perror(what); exit(1); }
    return result;
}

static inline void check(int holds, const char *what) {
    if (!holds) { fprintf(stderr, "wrong answer: %s\n", what); exit(1); }
}
