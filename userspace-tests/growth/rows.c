/* Counts instructions, and compares the two runs. Under --icount a nanosecond is an instruction. */
#include "growth.h"
#include <sched.h>
#include <time.h>

enum { MAX_ROWS = 400, MAX_SAMPLES = 16 };
/* A yield that takes longer has let another thread run. */
enum { IDLE_YIELD = 2000 };
/* A worst call below this may be a timer interrupt or a first touch of memory. */
enum { NOTABLE = 200000 };

static struct row {
    const char *phase, *call;
    bool sampled;
    int allowed_growth;
    struct cost { long calls, total, worst, samples[MAX_SAMPLES]; } runs[2];
} rows[MAX_ROWS];
static int row_count;

static enum run run;
static const char *phase;
static bool sampled;
static long clock_cost;

long instructions(void) {
    struct timespec now;
    CHECK(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

void begin_run(enum run which) {
    run = which;
    for (int i = 0; i < 10; i++) {
        long began = instructions(), cost = instructions() - began;
        if (i == 0 || cost < clock_cost) clock_cost = cost;
    }
}

void forget_rows(void) { row_count = 0; }

void begin_phase(const char *name, bool is_sampled) { phase = name, sampled = is_sampled; }

void settle(void) {
    for (int idle = 0; idle < 2;) {
        long began = instructions();
        CHECK(sched_yield() == 0);
        idle = instructions() - began < IDLE_YIELD + clock_cost ? idle + 1 : 0;
    }
}

/* The latest rows are the likeliest. */
static struct row *row_of(const char *call) {
    for (int i = row_count; i--;)
        if (rows[i].phase == phase && rows[i].call == call) return &rows[i];
    CHECK(row_count < MAX_ROWS);
    rows[row_count] = (struct row){phase, call, sampled};
    return &rows[row_count++];
}

void record(const char *call, long began, long ended, int allowed_growth) {
    struct row *row = row_of(call);
    struct cost *cost = &row->runs[run];
    row->allowed_growth = allowed_growth;
    long spent = ended - began - clock_cost;
    if (sampled) {
        CHECK(cost->calls < MAX_SAMPLES);
        cost->samples[cost->calls] = spent;
    }
    cost->calls++, cost->total += spent;
    if (spent > cost->worst) cost->worst = spent;
}

static int by_value(const void *a, const void *b) { return (*(long *)a > *(long *)b) - (*(long *)a < *(long *)b); }

static long usual_cost(struct row *row, enum run which) {
    struct cost *cost = &row->runs[which];
    CHECK(cost->calls > 0);
    if (!row->sampled) return cost->total / cost->calls;
    qsort(cost->samples, cost->calls, sizeof *cost->samples, by_value);
    return cost->samples[cost->calls / 2];
}

int report(const char *name) {
    int grown = 0;
    printf("%-9s %-14s %-12s %-28s %9s %9s %10s %10s\n", "", "dimension", "phase", "call", "usual", "then", "worst", "then");
    for (struct row *row = rows; row < rows + row_count; row++) {
        long usual[] = {usual_cost(row, BASE), usual_cost(row, GROWN)};
        long worsts[] = {row->runs[BASE].worst, row->runs[GROWN].worst};
        bool grows = usual[GROWN] > row->allowed_growth * usual[BASE];
        bool is_amortised = worsts[GROWN] > FLAT * worsts[BASE] && worsts[GROWN] > NOTABLE;
        const char *verdict = usual[GROWN] > FLAT * usual[BASE] ? "linear" : is_amortised ? "amortised" : "flat";
        grown += grows;
        printf("%-9s %-14s %-12s %-28s %9ld %9ld %10ld %10ld\n", grows ? "GROWS" : verdict,
               name, row->phase, row->call, usual[BASE], usual[GROWN], worsts[BASE], worsts[GROWN]);
    }
    return grown;
}
