/* What a call does to the files that it names: their attributes, and which of their times move. */
#include "differential.h"

#include <time.h>

/* Linux stamps files with a clock that ticks every few milliseconds, and a call whose times are
 * compared has to wait for a tick. So only one call in this many is. */
enum { TIMED = 6 };

static struct watched {
    const char *role;
    int fd;
    bool is_own;
    struct stat before;
} watched[8];
static int watched_count, overlooked;
static const struct path *absent;
static bool is_timed;

static struct watched *add(const char *role, int fd, bool is_own) {
    struct watched *file = &watched[watched_count];
    *file = (struct watched){role, fd, is_own};
    if (fd < 0 || fstat(fd, &file->before)) return NULL;
    return watched_count++, file;
}

void watch_fd(int fd) { add("file", fd, false); }

void watch_path(const struct path *path) {
    struct watched *file = add("name", openat(path->at, path->text, O_PATH | O_NOFOLLOW), true);
    if (!file) absent = path;
    else if (S_ISLNK(file->before.st_mode) && !add("target", openat(path->at, path->text, O_PATH), true)) absent = path;
    char parent[sizeof path->text];
    parent_of(path, parent);
    add("parent", openat(path->at, parent, O_PATH | O_DIRECTORY), true);
}

void overlook_times(int times) { overlooked |= times; }

static long nanoseconds(clockid_t clock) {
    struct timespec now;
    CHECK(!clock_gettime(clock, &now));
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

/* Whether `relatime` moves an access time depends on the ticks between earlier calls, so each is set. */
void before_call(void) {
    if (!(is_timed = watched_count && one_in(TIMED))) return;
    uid_t user = geteuid();
    struct timespec times[] = {{one_in(4) ? time(NULL) + 3600 : 1000}, {0, UTIME_OMIT}};
    CHECK(!seteuid(0));
    for (int i = 0; i < watched_count; i++) CHECK(!utimensat(watched[i].fd, "", times, AT_EMPTY_PATH));
    for (int i = 0; i < watched_count; i++) CHECK(!fstat(watched[i].fd, &watched[i].before));
    CHECK(!seteuid(user));
    for (long start = nanoseconds(CLOCK_REALTIME); nanoseconds(CLOCK_REALTIME_COARSE) <= start;) usleep(500);
}

bool compares_atime(const struct stat *file) {
    return !accepted("cached-reads") && !(S_ISLNK(file->st_mode) && accepted("only-reads-are-accesses"));
}

static int moved_times(const struct stat *old, const struct stat *new) {
#define MOVED(time) (old->time.tv_sec != new->time.tv_sec || old->time.tv_nsec != new->time.tv_nsec)
    int moved = MOVED(st_atim) * ACCESSED | MOVED(st_mtim) * MODIFIED | MOVED(st_ctim) * CHANGED;
    if (!compares_atime(new)) moved &= ~ACCESSED;
    if (has_shared_files && S_ISREG(new->st_mode) && accepted("cached-stores")) moved &= ACCESSED;
    return is_timed ? moved & ~overlooked : 0;
}

void after_call(void) {
    struct stat new;
    for (int i = 0; i < watched_count; i++) {
        const struct stat *old = &watched[i].before;
        CHECK(!fstat(watched[i].fd, &new));
        int moved = moved_times(old, &new);
        bool differs = old->st_mode != new.st_mode || old->st_uid != new.st_uid || old->st_gid != new.st_gid ||
                       old->st_nlink != new.st_nlink || (!S_ISDIR(new.st_mode) && old->st_size != new.st_size);
        if (differs || moved) say(" | %s", watched[i].role), say_status(&new);
        if (moved) say("%s%s%s", moved & ACCESSED ? " atime" : "", moved & MODIFIED ? " mtime" : "", moved & CHANGED ? " ctime" : "");
    }
    if (absent && (!fstatat(absent->at, absent->text, &new, 0) || !fstatat(absent->at, absent->text, &new, AT_SYMLINK_NOFOLLOW)))
        say(" | now"), say_status(&new);
    while (watched_count)
        if (watched[--watched_count].is_own) close(watched[watched_count].fd);
    absent = NULL, overlooked = 0;
}

void after_action(void) {
    CHECK(!watched_count && !absent);
    end_line();
}
