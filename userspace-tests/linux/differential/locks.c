/* Advisory locks of all three kinds, from several processes and descriptions. None waits. */
#include "differential.h"

#include <sys/file.h>

static int lockable(int fd) {
    return (S_ISCHR(type_of(fd)) || S_ISFIFO(type_of(fd))) && accepted("special-locks") ? -1 : fd;
}

static void lock_whole(void) {
    int fd = lockable(any_fd()), operation = one_in(30) ? 0 : PICK(LOCK_SH, LOCK_SH, LOCK_EX, LOCK_UN);
    pick_actor();
    CALL(flock, "dx", fd, operation | LOCK_NB);
}

static void lock_range(void) {
    int fd = lockable(fd_of(S_IFREG)), command = PICK(F_SETLK, F_SETLK, F_OFD_SETLK);
    struct flock *lock = shared;
    *lock = (struct flock){PICK(F_RDLCK, F_WRLCK, F_WRLCK, F_UNLCK), SEEK_SET, below(40), one_in(10) ? 0 : 1 + below(8)};
    pick_actor();
    if (one_in(8)) lock->l_len = -lock->l_len;
    if (one_in(8) && actor == SELF && type_of(fd) == S_IFREG) lock->l_whence = PICK(SEEK_CUR, SEEK_END), lock->l_start -= 20;
    else if (one_in(30)) lock->l_start = PICK(-1, INT64_MAX, INT64_MAX - 4);
    else if (one_in(60)) lock->l_type = 7;
    CALL(fcntl, "ddp", fd, command, lock);
    say(" for type %d whence %d start %ld length %ld", lock->l_type, lock->l_whence, lock->l_start, lock->l_len);
}

static long ask(const long *words) { return fcntl(words[0], words[1], shared); }

/* Of several owners in the way, any may be named, but with the lowest of its locks. So this narrows
 * the range down to the lowest lock of all, of which only a write lock has one owner. */
static void test_range(void) {
    int fd = lockable(fd_of(S_IFREG)), command = PICK(F_GETLK, F_OFD_GETLK);
    struct flock wanted = {PICK(F_RDLCK, F_WRLCK), SEEK_SET, below(30), PICK(0, 1, 10, 40)}, *answer = shared, found = {F_UNLCK};
    pick_actor();
    *answer = wanted;
    long result = CALL(fcntl, "ddp", fd, command, answer);
    say(" for type %d start %ld length %ld", wanted.l_type, wanted.l_start, wanted.l_len);
    while (!result && answer->l_type != F_UNLCK) {
        if (found.l_pid > 0 && found.l_pid == answer->l_pid) say(" not its owner's lowest");
        found = *answer;
        if (found.l_start <= wanted.l_start) break;
        *answer = wanted, answer->l_len = found.l_start - wanted.l_start;
        result = act(ask, (long[WORDS]){fd, command});
    }
    if (found.l_type == F_RDLCK) say(" read lock at %ld", found.l_start > wanted.l_start ? found.l_start : wanted.l_start);
    if (found.l_type == F_WRLCK) say(" write lock at %ld length %ld", found.l_start, found.l_len);
    if (found.l_type == F_WRLCK) say(" of %d", actor_with_pid(found.l_pid));
}

const struct action lock_actions[] = {{3, lock_whole}, {10, lock_range}, {6, test_range}, {0}};
