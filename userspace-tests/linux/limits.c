/* Takes pipes and segments until it is refused, and gets more once it has given one back. */
#include "check.h"
#include <sys/resource.h>
#include <sys/shm.h>

enum { PLENTY = 1 << 16 };

int main(void) {
    int count = 0, ends[2], last;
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
    CHECK(count && !shmctl(last, IPC_RMID, NULL) && shmget(IPC_PRIVATE, 1, 0600) >= 0);
}
