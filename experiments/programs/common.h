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

/* Calls step with 0, 1, 2 and so on: a few times to warm up, and then `steps` times for each sample,
 * which it prints as "NAME STEPS_PER_SECOND". It makes total_steps calls in all. */
static inline long total_steps(int samples, int steps) { return steps / 5 + (long)samples * steps; }
static inline void print_rates(const char *name, int samples, int steps, void (*step)(long)) {
    long done = 0;
    while (done < total_steps(0, steps)) step(done++);
    for (int sample = 1; sample <= samples; sample++) {
        double start = now();
        while (done < total_steps(sample, steps)) step(done++);
        printf("%s %f\n", name, steps * 1e9 / (now() - start));
    }
    fflush(stdout);
}
