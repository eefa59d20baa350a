/* A model of four FxMark workloads, in which each thread has a directory and a file of its own.
 * Usage: fxmark STEPS SAMPLES THREADS. Prints "WORKLOAD × THREADS OPERATIONS_PER_SECOND" lines.
 * Like FxMark, it never calls fsync. */
#include "common.h"

#include <pthread.h>

enum { CREATE, UNLINK, APPEND, TRUNCATE, WORKLOADS, MOST_THREADS = 64 };
static const char *const names[WORKLOADS] = {"create", "unlink", "append", "truncate"};

static struct thread { pthread_t id; int directory, file; double start, end; } threads[MOST_THREADS];
static char page[PAGE] __attribute__((aligned(PAGE)));
static pthread_barrier_t barrier;
static int steps, samples;

static void step(struct thread *t, int workload, int i) {
    char name[16];
    if (workload == CREATE || workload == UNLINK) sprintf(name, "%d", i);
    switch (workload) {
    case CREATE: close(must(openat(t->directory, name, O_CREAT | O_EXCL | O_WRONLY, 0644), "create")); break;
    case UNLINK: must(unlinkat(t->directory, name, 0), "unlink"); break;
    case APPEND: must(write(t->file, page, PAGE), "append"); break;
    case TRUNCATE: must(ftruncate(t->file, (off_t)(steps - 1 - i) * PAGE), "truncate"); break;
    }
}

static void *work(void *thread) {
    struct thread *t = thread;
    struct stat st;
    for (int turn = 0; turn < samples * WORKLOADS; turn++) {
        int workload = turn % WORKLOADS;
        pthread_barrier_wait(&barrier);
        t->start = now();
        for (int i = 0; i < steps; i++) step(t, workload, i);
        t->end = now();
        check((fstatat(t->directory, "0", &st, 0) == 0) == (workload == CREATE), "whether a name exists");
        must(fstat(t->file, &st), "fstat");
        check(st.st_size == (workload == APPEND ? (off_t)steps * PAGE : 0), "a file's size");
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(int argc, char **argv) {
    int count = argc == 4 ? atoi(argv[3]) : 0;
    if (count < 1 || count > MOST_THREADS) { fprintf(stderr, "usage: fxmark STEPS SAMPLES THREADS\n"); return 2; }
    steps = atoi(argv[1]), samples = atoi(argv[2]);
    pthread_barrier_init(&barrier, NULL, count + 1);
    for (struct thread *t = threads; t < threads + count; t++) {
        char name[32];
        sprintf(name, "%d-of-%d", (int)(t - threads), count);
        must(mkdir(name, 0755), "mkdir");
        t->directory = must(open(name, O_RDONLY), "open");
        t->file = must(openat(t->directory, "file", O_CREAT | O_WRONLY | O_APPEND, 0644), "create");
        check(!pthread_create(&t->id, NULL, work, t), "no thread");
    }
    for (int turn = 0; turn < samples * WORKLOADS; turn++) {
        pthread_barrier_wait(&barrier);
        pthread_barrier_wait(&barrier);
        double start = threads->start, end = threads->end;
        for (struct thread *t = threads; t < threads + count; t++) {
            if (t->start < start) start = t->start;
            if (t->end > end) end = t->end;
        }
        printf("%s × %d %f\n", names[turn % WORKLOADS], count, 1e9 * steps * count / (end - start));
    }
    return 0;
}
