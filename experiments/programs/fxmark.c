/* A model of six FxMark workloads. In four, each thread has a directory and a file of its own; in
 * two, it has its own part of one shared file. Like FxMark, it never calls fsync.
 * Usage: fxmark private|shared STEPS SAMPLES THREADS.
 * Prints "WORKLOAD × THREADS OPERATIONS_PER_SECOND" lines. */
#include "common.h"

#include <pthread.h>

enum { CREATE, UNLINK, APPEND, TRUNCATE, OVERWRITE, READ, WORKLOADS, MOST_THREADS = 64 };
static const char *const names[WORKLOADS] = {"create", "unlink", "append", "truncate", "overwrite", "read"};

static struct thread {
    char page[PAGE] __attribute__((aligned(PAGE)));
    pthread_t id;
    int directory, file;
    double start, end;
} threads[MOST_THREADS];
static pthread_barrier_t barrier;
static int is_shared, steps, turns;

static int workload_of(int turn) { return is_shared ? OVERWRITE + turn % 2 : turn % OVERWRITE; }

static void step(struct thread *t, int turn, int i) {
    int workload = workload_of(turn);
    off_t own_page = ((t - threads) * steps + i) * PAGE;
    char name[16];
    if (workload == CREATE || workload == UNLINK) sprintf(name, "%d", i);
    switch (workload) {
    case CREATE: close(must(openat(t->directory, name, O_CREAT | O_EXCL | O_WRONLY, 0644), "create")); break;
    case UNLINK: must(unlinkat(t->directory, name, 0), "unlink"); break;
    case APPEND: must(write(t->file, t->page, PAGE), "append"); break;
    case TRUNCATE: must(ftruncate(t->file, (off_t)(steps - 1 - i) * PAGE), "truncate"); break;
    case OVERWRITE:
        t->page[0] = i + turn;
        must(pwrite(t->file, t->page, PAGE, own_page), "overwrite");
        break;
    case READ:
        must(pread(t->file, t->page, PAGE, own_page), "read");
        check(t->page[0] == (char)(i + turn - 1), "bytes read");
    }
}

static void check_private_files(struct thread *t, int workload) {
    struct stat st;
    check((fstatat(t->directory, "0", &st, 0) == 0) == (workload == CREATE), "whether a name exists");
    must(fstat(t->file, &st), "fstat");
    check(st.st_size == (workload == APPEND ? (off_t)steps * PAGE : 0), "a file's size");
}

static void *work(void *thread) {
    struct thread *t = thread;
    for (int i = 0; is_shared && i < steps; i++) step(t, 0, i);
    for (int turn = 0; turn < turns; turn++) {
        pthread_barrier_wait(&barrier);
        t->start = now();
        for (int i = 0; i < steps; i++) step(t, turn, i);
        t->end = now();
        if (!is_shared) check_private_files(t, workload_of(turn));
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(int argc, char **argv) {
    int count = argc == 5 ? atoi(argv[4]) : 0;
    if (count < 1 || count > MOST_THREADS) {
        fprintf(stderr, "usage: fxmark private|shared STEPS SAMPLES THREADS\n");
        return 2;
    }
    is_shared = !strcmp(argv[1], "shared"), steps = atoi(argv[2]);
    turns = atoi(argv[3]) * (is_shared ? WORKLOADS - OVERWRITE : OVERWRITE);
    pthread_barrier_init(&barrier, NULL, count + 1);
    for (struct thread *t = threads; t < threads + count; t++) {
        char name[32];
        sprintf(name, "%d-of-%d", (int)(t - threads), count);
        must(mkdir(name, 0755), "mkdir");
        t->directory = must(open(name, O_RDONLY), "open");
        int owner = (is_shared ? threads : t)->directory;
        t->file = must(openat(owner, "file", O_CREAT | O_RDWR | (is_shared ? 0 : O_APPEND), 0644), "create");
        check(!pthread_create(&t->id, NULL, work, t), "no thread");
    }
    for (int turn = 0; turn < turns; turn++) {
        pthread_barrier_wait(&barrier);
        pthread_barrier_wait(&barrier);
        double start = threads->start, end = threads->end;
        for (struct thread *t = threads; t < threads + count; t++) {
            if (t->start < start) start = t->start;
            if (t->end > end) end = t->end;
        }
        printf("%s × %d %f\n", names[workload_of(turn)], count, 1e9 * steps * count / (end - start));
    }
    return 0;
}
