/* Takes pipes and segments until it is refused, and gets more once it has given one back.
 * Meanwhile another process gets its own. */
#include "check.h"
#include <fcntl.h>
#include <sys/resource.h>
#include <sys/shm.h>
#include <sys/wait.h>

enum { PLENTY = 1 << 16 };

static void another_process_gets_more(void) {
    int ends[2], status;
    if (fork() == 0) _exit(pipe(ends) || shmget(IPC_PRIVATE, 1, 0600) < 0);
    CHECK(wait(&status) > 0 && status == 0);
}

int main(void) {
    int count = 0, ends[2], last;
    /* As on Linux since 6.4, which is why no test that also runs on the host has this. */
    FAILS(open("new", O_CREAT | O_DIRECTORY, 0755), EINVAL);
    /* Flags that Linux honours and we cannot. */
    CHECK(!pipe(ends));
    FAILS(fcntl(ends[1], F_SETFL, O_DIRECT), EINVAL);
    FAILS(shmget(IPC_PRIVATE, 2 << 20, SHM_HUGETLB | 0600), ENOMEM);
    CHECK(!close(ends[0]) && !close(ends[1]));
    CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){PLENTY, PLENTY}));
    while (!pipe(ends))
        count++;
    printf("pipes: %d, %m\n", count);
    CHECK(!close_range(3, 4, 0) && !pipe(ends));
    char byte;
    CHECK(write(ends[1], "!", 1) == 1 && read(ends[0], &byte, 1) == 1 && byte == '!');

    count = 0;
    for (int id; count < PLENTY && (id = shmget(IPC_PRIVATE, 1, 0600)) >= 0; count++)
        last = id;
    printf("segments: %d, %m\n", count);
    another_process_gets_more();
    CHECK(count && !shmctl(last, IPC_RMID, NULL) && shmget(IPC_PRIVATE, 1, 0600) >= 0);
}
