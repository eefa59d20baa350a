/* Flags that it would be easy to accept and ignore, in places that the differential test leaves out. */
#include "check.h"

#include <dirent.h>
#include <fcntl.h>
#include <setjmp.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

enum { PAGE = 4096, MIB = 1 << 20, RW = PROT_READ | PROT_WRITE, STACK = MAP_PRIVATE | MAP_ANONYMOUS | MAP_GROWSDOWN };

static sigjmp_buf escape;
static void on_fault(int signal) { siglongjmp(escape, 1); }

static bool can_store(volatile char *address) {
    if (sigsetjmp(escape, true)) return false;
    *address = 1;
    return true;
}

static void synchronous_mappings(void) {
    int files[] = {open("/dev/shm", O_TMPFILE | O_RDWR, 0600), open("/dev/zero", O_RDWR)};
    CHECK(!ftruncate(files[0], PAGE));
    for (int i = 0; i < 2; i++) FAILS(mmap(NULL, PAGE, RW, MAP_SHARED_VALIDATE | MAP_SYNC, files[i], 0), EOPNOTSUPP);
}

static void read_only_mappings(void) {
    int files[] = {open("/dev/zero", O_RDONLY), open("/proc/self/exe", O_RDONLY)};
    for (int i = 0; i < 2; i++) {
        FAILS(mmap(NULL, PAGE, RW, MAP_SHARED, files[i], 0), EACCES);
        char *shared = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, files[i], 0);
        FAILS(mprotect(shared, PAGE, RW), EACCES);
        char *private = mmap(NULL, PAGE, RW, MAP_PRIVATE, files[i], 0);
        CHECK(can_store(private) && !can_store(shared));
        CHECK(!madvise(private, PAGE, MADV_DONTNEED) && *private == *shared);
    }
}

static void growing_mappings(void) {
    struct rlimit limit;
    CHECK(!getrlimit(RLIMIT_STACK, &limit));
    limit.rlim_cur = 4 * MIB;
    CHECK(!setrlimit(RLIMIT_STACK, &limit));
    char *top = (char *)0x200000000000;
    CHECK(mmap(top - PAGE, PAGE, RW, STACK | MAP_FIXED_NOREPLACE, -1, 0) == top - PAGE);
    CHECK(can_store(top - PAGE - 1) && can_store(top - MIB) && can_store(top - MIB / 2));
    CHECK(!can_store(top - 4 * MIB - 1));
    /* It keeps its distance from what lies below. */
    CHECK(mmap(top - 3 * MIB, PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) != MAP_FAILED);
    CHECK(!can_store(top - 3 * MIB + 2 * PAGE) && can_store(top - 2 * MIB + PAGE));
    FAILS(mprotect(top - 3 * MIB, PAGE, PROT_READ | PROT_GROWSDOWN), EINVAL);
    CHECK(!mprotect(top - 2 * PAGE, PAGE, PROT_READ | PROT_GROWSDOWN));
    CHECK(!can_store(top - MIB) && can_store(top - 1));
    FAILS(mmap(NULL, PAGE, RW, MAP_SHARED | MAP_ANONYMOUS | MAP_GROWSDOWN, -1, 0), EINVAL);
}

static int reopen(int fd, int flags) {
    char path[32];
    sprintf(path, "/proc/self/fd/%d", fd);
    return open(path, flags);
}

static void reopening(void) {
    struct stat status;
    int fd = creat("file", 0644);
    CHECK(write(fd, "long", 4) == 4 && write(reopen(fd, O_WRONLY | O_TRUNC), "x", 1) == 1);
    CHECK(!fstat(fd, &status) && status.st_size == 1);
    CHECK(!lseek(fd, 0, SEEK_SET) && write(reopen(fd, O_WRONLY | O_APPEND), "y", 1) == 1);
    CHECK(!fstat(fd, &status) && status.st_size == 2);
    FAILS(reopen(fd, O_WRONLY | O_DIRECTORY), ENOTDIR);
    CHECK(getdents64(reopen(open(".", O_PATH), O_RDONLY), (char[PAGE]){0}, PAGE) > 0);
    CHECK(write(reopen(open("/dev/null", O_RDONLY), O_WRONLY), "x", 1) == 1);
}

/* The lowest free number is found beyond whole words of taken ones, and a listing that closes what
 * it lists misses none. */
static void numbers(void) {
    enum { FIRST = 100, END = 1000 };
    for (int fd = FIRST; fd < END; fd++) CHECK(fcntl(1, F_DUPFD, FIRST) == fd);
    CHECK(!close(640) && !close(191));
    CHECK(fcntl(1, F_DUPFD, FIRST) == 191 && fcntl(1, F_DUPFD, FIRST) == 640);
    char records[256];
    int listing = open("/proc/self/fd", O_RDONLY), closed = 0;
    for (long filled; (filled = getdents64(listing, records, sizeof records)) > 0;)
        for (struct dirent64 *entry = (void *)records; (char *)entry < records + filled; entry = (void *)entry + entry->d_reclen)
            if (atoi(entry->d_name) >= FIRST) closed += !close(atoi(entry->d_name));
    CHECK(closed == END - FIRST);
}

int main(void) {
    CHECK(!close_range(3, ~0u, 0) && signal(SIGSEGV, on_fault) != SIG_ERR);
    RUN(synchronous_mappings);
    RUN(read_only_mappings);
    RUN(growing_mappings);
    RUN(reopening);
    RUN(numbers);
}
