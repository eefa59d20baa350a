/* Fills the device with a file of its own, and empties it again. */
#include "growth.h"

#define FILLER "/scheme/nova/filler"

/* The pages that are left lie apart, as on a device that has aged. */
void fill_device(int pages_left) {
    int filler = creat(FILLER, 0644);
    off_t size = 0;
    CHECK(filler >= 0);
    for (off_t step = PAGE << 12; step >= PAGE; step /= 8) {
        while (fallocate(filler, 0, size, step) == 0) size += step;
        CHECK(errno == ENOSPC);
    }
    CHECK(size > 2 * pages_left * PAGE);
    for (int i = 0; i < pages_left; i++)
        CHECK(fallocate(filler, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, size / PAGE * i / pages_left * PAGE, PAGE) == 0);
    CHECK(close(filler) == 0);
}

void empty_device(void) { CHECK(unlink(FILLER) == 0); }

/* Calls that need more than a full device has. */
void make_refused_calls(void) {
    static char much[64 * PAGE];
    for (int round = 0; round < 10; round++) {
        COST("fallocate-refused", fallocate(file, 0, FILE_SIZE, 1 << 20) == -1 && errno == ENOSPC);
        COST("write-refused", pwrite(file, much, sizeof much, FILE_SIZE) == -1 && errno == ENOSPC);
        COST("setxattr-refused", fsetxattr(file, "user.much", much, 15 * PAGE, 0) == -1 && errno == ENOSPC);
    }
}
