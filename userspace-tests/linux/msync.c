/* Prints how many of the stores that follow an msync fault, then waits to be killed. */
#include "check.h"
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>

enum { PAGE = 4096, PAGES = 3, ROUNDS = 50 };

static long faults(void) {
    struct rusage usage;
    CHECK(!getrusage(RUSAGE_SELF, &usage));
    return usage.ru_minflt;
}

/* Whether another process, which does not map the page, has had it synced by running `work`. */
static int is_synced_by(void (*work)(void), volatile char *page) {
    int status;
    *page = 0;
    if (fork() == 0) {
        CHECK(!munmap((void *)page, PAGE));
        work();
        _exit(0);
    }
    CHECK(wait(&status) > 0 && status == 0);
    faults(); /* The fork has made the stack fault too. */
    long before = faults();
    *page = 0;
    return faults() > before;
}

static void nothing(void) {}

int main(void) {
    int fd = open("file", O_CREAT | O_RDWR, 0644);
    CHECK(fd >= 0 && !ftruncate(fd, PAGES * PAGE));
    char *map = mmap(NULL, (PAGES + 2) * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(map != MAP_FAILED && !munmap(map + (PAGES + 1) * PAGE, PAGE));

    FAILS(msync(map + 1, PAGE, MS_SYNC), EINVAL);
    FAILS(msync(map, (PAGES + 2) * PAGE, MS_SYNC), ENOMEM);
    /* Holes, a page past the end of the file, and a page that allows nothing are no error. */
    CHECK(!msync(map, (PAGES + 1) * PAGE, MS_SYNC));
    CHECK(!mprotect(map, PAGE, PROT_NONE) && !msync(map, 2 * PAGE, MS_SYNC));

    CHECK(!is_synced_by(nothing, map + 2 * PAGE) && is_synced_by(sync, map + 2 * PAGE));

    int faulted = 0;
    for (int round = 0; round <= ROUNDS; round++) {
        long before = faults();
        ((volatile char *)map)[PAGE + round] = 'a' + round % 26;
        faulted += round > 0 && faults() > before;
        CHECK(!msync(map + PAGE, round + 1, MS_SYNC));
    }
    printf("%d of %d\n", faulted, ROUNDS);
    fflush(stdout);
    pause();
}
