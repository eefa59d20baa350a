/* What the parts of the growth test share. main.c says how to run it. */
#include "../linux/check.h"
#include <fcntl.h>
#include <stdbool.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define PAGE 4096L
#define RW (PROT_READ | PROT_WRITE)
#define SNAPSHOTS "/scheme/nova/.snapshots"

/* The calls work on these pages of the file. What a dimension adds lies on both sides of them, so
 * that a search from either end meets it. */
#define SCRATCH (PAGE << 20)
#define SCRATCH_PAGES 32
#define FILE_SIZE (2 * SCRATCH)

/* rows.c: the costs. A row is one call, in one phase of a run. */

enum run { BASE, GROWN };
void begin_run(enum run);
void forget_rows(void);
/* A row is judged by its mean. A `sampled` phase makes too few calls to spread the cost of a rare
 * one, such as the cleaning of a log, and its rows are judged by their median. */
void begin_phase(const char *name, bool sampled);
long instructions(void);
void record(const char *call, long began, long ended, int allowed_growth);
/* Lets the service finish its work in the background. */
void settle(void);
/* Prints the rows, and returns how many grew too much. */
int report(const char *dimension);

/* Counts the instructions of `answered`, which makes a call and must be true. */
#define COST(call, answered) COUNT_CALL(call, answered, FLAT)
/* The same, for a call that builds or frees an index which is ten times as large. */
#define LINEAR_COST(call, answered) COUNT_CALL(call, answered, LINEAR)
enum { FLAT = 2, LINEAR = 10 * FLAT };
#define COUNT_CALL(call, answered, allowed_growth)           \
    do {                                                     \
        long began = instructions();                         \
        CHECK(answered);                                     \
        record(call, began, instructions(), allowed_growth); \
    } while (0)

/* calls.c: every call, made on "file" in the working directory. */

extern int file, directory;
extern char page[PAGE];
void make_subject(void);
void remove_subject(void);
void make_every_call(void);
int lock(int fd, int command, int type, off_t start, off_t length);
bool delete_snapshot(const char *path);

/* dimensions.c: what grows. */

struct dimension {
    const char *name;
    int size;
    void (*add)(int), (*use)(int), (*remove)(int);
    /* How the second run differs from the first. With `TENFOLD_AND_FULL` the device is full in both. */
    enum { TENFOLD, TENFOLD_AND_FULL, LITTLE_ROOM, NO_ROOM } change;
    /* Elements can be removed only from the newest on. */
    bool is_stack;
};
extern const struct dimension dimensions[];
extern const struct dimension *dimension;
void make_room_for(int elements);

/* streams.c */

void add_fifo(int), use_fifo(int), remove_fifo(int), add_timer(int), remove_timer(int), add_segment(int), remove_segment(int);

/* device.c */

void fill_device(int pages_left);
void empty_device(void);
void make_refused_calls(void);
