/* A model of four Filebench workloads, with the sizes and ratios of the thesis's table 3.2.
 * Usage: filebench FILES THREADS SAMPLES SECONDS. Prints "WORKLOAD OPERATIONS_PER_SECOND" lines.
 * As in Filebench, an open, a close, a stat, an fsync, a delete, an append and the read or write of
 * a whole file are one operation each. Every read checks the file's size and its last byte. */
#include "common.h"

#include <pthread.h>
#include <stdatomic.h>

enum { KIB = 1024, WRITE_SIZE = 16 * KIB, PATTERNS = 16, APPENDS_PER_LOG = 2048 };

struct file { atomic_flag busy; long size; char path[32]; };
struct thread { pthread_t id; unsigned seed; long operations; char *buffer; };
struct workload {
    const char *name;
    long mean_size, read_size, append_size;
    int files_per_directory;
    void (*step)(struct thread *);
};

static const struct workload *workload;
static struct file *files;
static int file_count, log_file;
static atomic_long log_appends;
/* Every byte of file i is i % PATTERNS. */
static char patterns[PATTERNS][WRITE_SIZE];
static pthread_barrier_t barrier;
static double deadline;

static long up_to(struct thread *t, long most) { return 1 + rand_r(&t->seed) % most; }
static char pattern_of(struct file *f) { return (f - files) % PATTERNS; }

static struct file *take(struct thread *t) {
    for (;;) {
        struct file *f = &files[up_to(t, file_count) - 1];
        if (!atomic_flag_test_and_set(&f->busy)) return f;
    }
}
static void release(struct file *f) { atomic_flag_clear(&f->busy); }

static int open_file(struct thread *t, struct file *f, int flags) {
    t->operations++;
    return must(open(f->path, flags | O_APPEND, 0644), f->path);
}
static void close_file(struct thread *t, int fd, int durable) {
    if (durable) must(fsync(fd), "fsync");
    must(close(fd), "close");
    t->operations += 1 + durable;
}
static void append(struct thread *t, struct file *f, int fd, long length) {
    f->size += length;
    for (long part; length > 0; length -= part) {
        part = length < WRITE_SIZE ? length : WRITE_SIZE;
        check(must(write(fd, patterns[(int)pattern_of(f)], part), "write") == part, "a short write");
    }
    t->operations++;
}
static void read_whole(struct thread *t, struct file *f, int fd) {
    long total = 0;
    for (long count; (count = must(read(fd, t->buffer, workload->read_size), "read")); total += count)
        check(t->buffer[count - 1] == pattern_of(f), "bytes read");
    check(total == f->size, "the length read");
    t->operations++;
}
static void create(struct thread *t, struct file *f, int durable) {
    int fd = open_file(t, f, O_CREAT | O_EXCL | O_WRONLY);
    f->size = 0;
    append(t, f, fd, up_to(t, 2 * workload->mean_size));
    close_file(t, fd, durable);
}

static void replace_one(struct thread *t, int durable) {
    struct file *f = take(t);
    must(unlink(f->path), "unlink");
    t->operations++;
    create(t, f, durable);
    release(f);
}
enum { READ = 1, APPEND = 2, DURABLE = 4 };
static void use_one(struct thread *t, int how) {
    struct file *f = take(t);
    int fd = open_file(t, f, how & APPEND ? O_RDWR : O_RDONLY);
    if (how & READ) read_whole(t, f, fd);
    if (how & APPEND) append(t, f, fd, up_to(t, 2 * workload->append_size));
    close_file(t, fd, !!(how & DURABLE));
    release(f);
}
static void append_to_log(struct thread *t) {
    if (++log_appends % APPENDS_PER_LOG == 0) must(ftruncate(log_file, 0), "ftruncate");
    must(write(log_file, patterns[0], workload->append_size), "write to the log");
    t->operations++;
}

static void fileserver(struct thread *t) {
    replace_one(t, 0);
    use_one(t, APPEND);
    use_one(t, READ);
    struct file *f = take(t);
    struct stat st;
    must(stat(f->path, &st), "stat");
    check(st.st_size == f->size, "a file's size");
    t->operations++;
    release(f);
}
static void webproxy(struct thread *t) {
    replace_one(t, 0);
    for (int i = 0; i < 5; i++) use_one(t, READ);
}
static void webserver(struct thread *t) {
    for (int i = 0; i < 10; i++) use_one(t, READ);
    append_to_log(t);
}
static void varmail(struct thread *t) {
    replace_one(t, 1);
    use_one(t, READ | APPEND | DURABLE);
    use_one(t, READ);
}

static const struct workload workloads[] = {
    {"fileserver", 128 * KIB, 16 * KIB, 16 * KIB, 20, fileserver},
    {"webproxy", 32 * KIB, 1024 * KIB, 16 * KIB, 1 << 30, webproxy},
    {"webserver", 64 * KIB, 1024 * KIB, 8 * KIB, 20, webserver},
    {"varmail", 32 * KIB, 1024 * KIB, 16 * KIB, 1 << 30, varmail},
};

static void populate(struct thread *t) {
    must(mkdir(workload->name, 0755), "mkdir");
    must(chdir(workload->name), "chdir");
    log_file = must(open("log", O_CREAT | O_WRONLY | O_APPEND, 0644), "log");
    for (int i = 0; i < file_count; i++) {
        char *path = files[i].path;
        int length = sprintf(path, "%d", i / workload->files_per_directory);
        if (i % workload->files_per_directory == 0) must(mkdir(path, 0755), "mkdir");
        sprintf(path + length, "/%d", i);
        create(t, &files[i], 0);
    }
    sync();
}

static void *work(void *thread) {
    for (;;) {
        pthread_barrier_wait(&barrier);
        while (now() < deadline) workload->step(thread);
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 5) { fprintf(stderr, "usage: filebench FILES THREADS SAMPLES SECONDS\n"); return 2; }
    int thread_count = atoi(argv[2]), samples = atoi(argv[3]);
    file_count = atoi(argv[1]);
    check(0 < thread_count && thread_count < file_count, "there must be more files than threads");
    struct thread *threads = calloc(thread_count, sizeof *threads);
    files = calloc(file_count, sizeof *files);
    check(threads && files, "out of memory");
    for (int i = 0; i < PATTERNS; i++) memset(patterns[i], i, WRITE_SIZE);
    pthread_barrier_init(&barrier, NULL, thread_count + 1);
    for (int i = 0; i < thread_count; i++) {
        threads[i].seed = i;
        threads[i].buffer = malloc(1024 * KIB);
        check(threads[i].buffer && !pthread_create(&threads[i].id, NULL, work, &threads[i]), "no thread");
    }

    for (workload = workloads; workload < workloads + sizeof workloads / sizeof *workloads; workload++) {
        populate(&threads[0]);
        for (int sample = 0; sample < samples; sample++) {
            for (int i = 0; i < thread_count; i++) threads[i].operations = 0;
            double start = now(), operations = 0;
            deadline = start + atof(argv[4]) * 1e9;
            pthread_barrier_wait(&barrier);
            pthread_barrier_wait(&barrier);
            for (int i = 0; i < thread_count; i++) operations += threads[i].operations;
            printf("%s %f\n", workload->name, operations * 1e9 / (now() - start));
        }
        close(log_file);
        must(chdir(".."), "chdir");
    }
    return 0;
}
