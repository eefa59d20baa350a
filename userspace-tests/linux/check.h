/* The assertions of the C test programs. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(condition)                                                                  \
    do {                                                                                  \
        if (!(condition)) {                                                               \
            fprintf(stderr, "%s:%d: %s (%m)\n", __FILE__, __LINE__, #condition);          \
            _exit(1);                                                                     \
        }                                                                                 \
    } while (0)

#define FAILS(call, error) CHECK((long)(call) == -1 && errno == (error))

/* Runs one part of a test, and prints its name before anything can fork. */
#define RUN(part) (part(), puts(#part), fflush(stdout))
