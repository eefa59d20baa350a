/* Loads that want more of the file service's DRAM than a small machine has, each beside a process
 * of another user that must not notice. Usage: pressure LOAD */
#include "check.h"
#include <fcntl.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysinfo.h>
#include <sys/wait.h>
#include <sys/xattr.h>

enum { MIB = 1 << 20, RW = PROT_READ | PROT_WRITE, HOG = 1000, BYSTANDER = 1001 };

static char path[64], value[60000];
static struct stat status;

#define PATH(...) (sprintf(path, __VA_ARGS__), path)

static int make(const char *name) { return mknod(name, S_IFREG | 0644, 0); }

static long free_memory(void) {
    struct sysinfo system;
    CHECK(sysinfo(&system) == 0);
    return system.freeram * system.mem_unit;
}

/* The views are first equal to the live directory, then to each other, and then all different. */
static void views(void) {
    CHECK(mkdir("d", 0755) == 0);
    for (int i = 0; i < 30000; i++) CHECK(make(PATH("d/f%d", i)) == 0);
    for (int i = 0; i < 700; i++) CHECK(mkdir(PATH(".snapshots/%d", i), 0755) == 0);
    for (int round = 0; round < 2; round++) {
        for (int i = 0; i < 700; i++) CHECK(stat(PATH(".snapshots/%d/d/f1", i), &status) == 0);
        CHECK(unlink(PATH("d/f%d", round)) == 0);
    }
    for (int i = 2; i < 52; i++) {
        CHECK(mkdir(PATH(".snapshots/later%d", i), 0755) == 0 && unlink(PATH("d/f%d", i)) == 0);
        CHECK(open(PATH(".snapshots/later%d/d", i), O_RDONLY) >= 0);
        CHECK(stat(PATH(".snapshots/later%d/d/f%d", i, i), &status) == 0);
    }
}

/* Each file is filled to its limit, and held open. */
static void attributes(void) {
    int files[30];
    CHECK(setuid(HOG) == 0);
    for (int i = 0; i < 30; i++) {
        int count = 0;
        CHECK((files[i] = creat(PATH("f%d", i), 0644)) >= 0);
        memset(value, i, sizeof value);
        while (fsetxattr(files[i], PATH("user.%d", count), value, sizeof value, 0) == 0) count++;
        CHECK(errno == ENOSPC && count == 69);
    }
    for (int i = 0; i < 30; i++) {
        CHECK(fgetxattr(files[i], "user.68", value, sizeof value) == sizeof value && value[59999] == i);
        CHECK(unlink(PATH("f%d", i)) == 0 && close(files[i]) == 0);
    }
}

static void names(void) {
    int count = 0;
    CHECK(setuid(HOG) == 0 && mkdir("d", 0755) == 0 && chdir("d") == 0);
    while (make(PATH("f%d", count)) == 0) count++;
    CHECK(errno == ENOMEM && count > 300000);
    for (long i = 0; i < count; i++) CHECK(unlink(PATH("f%ld", i * 1000003 % count)) == 0);
    CHECK(chdir("..") == 0 && rmdir("d") == 0);
}

static void snapshots(void) {
    long before = free_memory();
    for (int i = 0; i < 80000; i++) CHECK(mkdir(".snapshots/s", 0755) == 0 && rmdir(".snapshots/s") == 0);
    CHECK(before - free_memory() < 2 * MIB);
}

/* The cache takes all that it may, and then a process needs that memory. */
static void cache(void) {
    for (int i = 0; i < 40; i++) CHECK(mkdir(PATH("%d", i), 0755) == 0);
    long before = free_memory(), wanted = before - 12 * MIB;
    for (int i = 0; i < 40000; i++) CHECK(make(PATH("%d/f%d", i % 40, i)) == 0);
    CHECK(before - free_memory() > 10 * MIB && setuid(HOG) == 0);
    char *memory = mmap(NULL, wanted, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED && !memchr(memset(memory, 1, wanted), 0, wanted));
    CHECK(stat("7/f7", &status) == 0 && munmap(memory, wanted) == 0);
}

/* Holds memory, and takes and returns more and uses files until `stop` is closed. */
static void stand_by(int ready, int stop) {
    char *held = mmap(NULL, 8 * MIB, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(setuid(BYSTANDER) == 0 && held != MAP_FAILED);
    memset(held, 1, 8 * MIB);
    close(ready);
    do {
        char *more = mmap(NULL, MIB, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        int file = creat("bystander", 0644);
        CHECK(more != MAP_FAILED && write(file, memset(more, 2, MIB), 5000) == 5000);
        CHECK(munmap(more, MIB) == 0 && close(file) == 0 && unlink("bystander") == 0);
    } while (poll(&(struct pollfd){stop, POLLIN}, 1, 100) == 0);
    CHECK(!memchr(held, 0, 8 * MIB));
    _exit(0);
}

int main(int argc, char **argv) {
    int ready[2], stop[2], ended;
    CHECK(argc == 2 && chmod(".", 01777) == 0 && pipe(ready) == 0 && pipe(stop) == 0);
    if (fork() == 0) close(stop[1]), stand_by(ready[1], stop[0]);
    CHECK(close(ready[1]) == 0 && read(ready[0], path, 1) == 0);
    if (!strcmp(argv[1], "views")) RUN(views);
    if (!strcmp(argv[1], "attributes")) RUN(attributes);
    if (!strcmp(argv[1], "names")) RUN(names);
    if (!strcmp(argv[1], "snapshots")) RUN(snapshots);
    if (!strcmp(argv[1], "cache")) RUN(cache);
    CHECK(close(stop[1]) == 0 && wait(&ended) > 0 && ended == 0);
    return 0;
}
