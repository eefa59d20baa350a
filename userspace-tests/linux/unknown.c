/* Asks three times for each of three things that are not supported. */
#include "check.h"

#include <sys/mman.h>
#include <sys/syscall.h>

int main(void) {
    void *page = mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (int i = 0; i < 3; i++) {
        FAILS(syscall(9999), ENOSYS);
        FAILS(syscall(SYS_mount, NULL, NULL, NULL, 0, NULL), ENOSYS);
        FAILS(madvise(page, 4096, 999), EINVAL);
    }
}
