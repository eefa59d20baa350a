/* The thesis's single-thread microbenchmarks over POSIX calls, for any file system.
 * Usage: fsbench DIR FILES. Prints "OPERATION NANOSECONDS" lines, and fails on a wrong answer.
 * Every write is durable when its timing ends, as it is on NOVA. Stores to the mapping are not. */
#include "common.h"

#include <sys/mman.h>
#include <sys/syscall.h>

enum { APPENDS = 16, FILLER = 0x5a };
static long big_pages = 1;
static char page[PAGE] __attribute__((aligned(PAGE)));
static double started;

static void start(void) { started = now(); }
static void stop(const char *op, long count) {
    printf("%s %.0f\n", op, (now() - started) / count);
    fflush(stdout);
}
static const char *name(char prefix, int i) {
    static char buffers[2][32];
    char *buffer = buffers[prefix == 'g'];
    sprintf(buffer, "%c%d", prefix, i);
    return buffer;
}
static off_t random_page(void) { return (off_t)(rand() & (big_pages - 1)) * PAGE; }

/* Each write starts with `mark`, so that one which did nothing is noticed. */
static void overwrite(const char *op, int fd, size_t length, int count, char mark) {
    off_t at = 0;
    page[0] = mark;
    start();
    for (int i = 0; i < count; i++) {
        must(pwrite(fd, page, length, at = random_page()), "pwrite");
        must(fdatasync(fd), "fdatasync");
    }
    stop(op, count);
    page[0] = 0;
    check(pread(fd, page, 1, at) == 1 && page[0] == mark, "bytes overwritten");
}

int main(int argc, char **argv) {
    int files = argc == 3 ? atoi(argv[2]) : 0, rounds = files * 4;
    if (files < 1) { fprintf(stderr, "usage: fsbench DIR FILES\n"); return 2; }
    while (big_pages < (long)files * APPENDS) big_pages *= 2;
    must(chdir(argv[1]), "chdir");
    memset(page, FILLER, PAGE);
    int dir = must(open(".", O_RDONLY), "open dir");
    struct stat st;

    start();
    for (int i = 0; i < rounds; i++) syscall(SYS_getppid);
    stop("null-syscall", rounds);

    start();
    for (int i = 0; i < files; i++) close(must(open(name('f', i), O_CREAT | O_WRONLY, 0644), "create"));
    must(fsync(dir), "fsync");
    stop("create", files);

    start();
    for (int i = 0; i < files; i++) {
        int fd = must(open(name('f', i), O_WRONLY | O_APPEND), "open");
        for (int k = 0; k < APPENDS; k++) must(write(fd, page, PAGE), "append");
        must(fsync(fd), "fsync");
        close(fd);
    }
    stop("append-4k-fsync-per-16", (long)files * APPENDS);

    start();
    for (int i = 0; i < files; i++) must(stat(name('f', i), &st), "stat");
    stop("stat", files);
    check(st.st_size == APPENDS * PAGE, "size after appends");

    start();
    for (int i = 0; i < files; i++) must(rename(name('f', i), name('g', i)), "rename");
    must(fsync(dir), "fsync");
    stop("rename", files);

    start();
    for (int i = 0; i < files; i++) must(unlink(name('g', i)), "unlink");
    must(fsync(dir), "fsync");
    stop("unlink", files);
    check(stat("f0", &st) < 0 && stat("g0", &st) < 0, "a name outlives rename or unlink");

    int fd = must(open("wal", O_CREAT | O_WRONLY | O_APPEND, 0644), "create");
    start();
    for (int i = 0; i < files; i++) { must(write(fd, page, PAGE), "append"); must(fdatasync(fd), "fdatasync"); }
    stop("append-4k-durable", files);
    check(fstat(fd, &st) == 0 && st.st_size == (off_t)files * PAGE, "size of the log");
    close(fd);

    fd = must(open("big", O_CREAT | O_RDWR, 0644), "create");
    for (int i = 0; i < big_pages; i++) must(write(fd, page, PAGE), "fill");
    must(fsync(fd), "fsync");
    overwrite("overwrite-4k-durable", fd, PAGE, files, 2);
    overwrite("overwrite-512-durable", fd, 512, files, 3);
    memset(page, 0, PAGE);
    start();
    for (int i = 0; i < rounds; i++) must(pread(fd, page, PAGE, random_page()), "pread");
    stop("read-4k", rounds);
    for (int i = 1; i < PAGE; i++) check(page[i] == FILLER, "bytes read");

    char *map = mmap(NULL, (size_t)big_pages * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (map == MAP_FAILED) { perror("mmap"); return 1; }
    start();
    for (long i = 0, pages = big_pages; i < pages; i++) map[i * PAGE] = 1;
    stop("mmap-first-store", big_pages);
    must(pread(fd, page, 2, random_page()), "pread");
    check(page[0] == 1 && page[1] == FILLER, "bytes stored to the mapping");
    return 0;
}
