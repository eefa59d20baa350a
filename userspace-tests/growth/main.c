/* Shows that no call costs twice as much at ten times the size, or on a full device.
 *
 *     cc -O1 -pthread -o growth userspace-tests/growth/[a-z]*.c
 *     nova-qemu --icount --size 256M exec ./growth DIMENSION [SIZE]
 *
 * A run adds SIZE elements of the dimension, makes every call, removes the elements, and makes
 * every call again. The second run has ten times as many. The status is 1 if a row is "GROWS". */
#include "growth.h"
#include <sys/resource.h>

enum { PAGES_OF_LITTLE_ROOM = 256 };

const struct dimension *dimension;

/* Visits each of `count` numbers once, since the factor is a larger prime. */
static int scattered(int i, int count) { return i * 15485863L % count; }

static void remove_elements(int size) {
    int third = size / 3, middle = size - 2 * third;
    begin_phase("remove", false);
    if (dimension->is_stack) {
        while (size--) dimension->remove(size);
    } else if (dimension->change == NO_ROOM) {
        /* The first removals have the least room, and the later ones would hide their cost. */
        for (int i = 0; i < size; i++) {
            begin_phase(i < size / 10 ? "remove-first" : "remove-rest", false);
            dimension->remove(scattered(i, size));
        }
    } else {
        /* Each order is the worst for some structure. */
        for (int i = 0; i < third; i++) dimension->remove(i);
        for (int i = 1; i <= third; i++) dimension->remove(size - i);
        for (int i = 0; i < middle; i++) dimension->remove(third + scattered(i, middle));
    }
}

static void run(enum run which, int size) {
    bool is_tenfold = dimension->change == TENFOLD || dimension->change == TENFOLD_AND_FULL;
    bool is_full = dimension->change == TENFOLD_AND_FULL || (which == GROWN && !is_tenfold);
    if (which == GROWN && is_tenfold) size *= 10;
    begin_run(which);
    make_room_for(size);
    make_subject();

    begin_phase("add", false);
    for (int i = 0; i < size; i++) dimension->add(i);
    if (is_full) fill_device(dimension->change == LITTLE_ROOM ? PAGES_OF_LITTLE_ROOM : 0);

    /* Twice over, so that the mean includes the cleaning of a log of this size. */
    begin_phase("use", false);
    for (int i = 0; dimension->use && i < 2 * size; i++) dimension->use(scattered(i, size));

    begin_phase("with", true);
    if (dimension->change == TENFOLD_AND_FULL) make_refused_calls();
    else if (dimension->change != NO_ROOM) make_every_call();
    remove_elements(size);
    if (is_full) empty_device();
    begin_phase("after", true);
    make_every_call();
    remove_subject();
}

int main(int argc, char **argv) {
    if (argc == 2 && !strcmp(argv[1], "--list")) {
        for (dimension = dimensions; dimension->name; dimension++) puts(dimension->name);
        return 0;
    }
    for (dimension = dimensions; dimension->name; dimension++)
        if (argc > 1 && !strcmp(argv[1], dimension->name)) break;
    int size = argc > 2 ? atoi(argv[2]) : dimension->size;
    if (!dimension->name || size < 10 || argc > 3) {
        fputs("usage: growth --list | DIMENSION [SIZE], with a size of 10 or more\n", stderr);
        return 2;
    }
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){65536, 65536}) == 0);
    /* A process that has once taken a lock, for one, pays more for each `close`. */
    begin_phase("warm-up", false);
    make_subject(), make_every_call(), remove_subject(), forget_rows();
    run(BASE, size);
    run(GROWN, size);
    return report(dimension->name) > 0;
}
