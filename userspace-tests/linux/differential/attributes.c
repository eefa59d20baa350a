/* Modes, owners, times and permission checks. */
#include "differential.h"

#include <time.h>

/* A file for an *at call: by a path, perhaps not followed, or by a descriptor. Returns the flags. */
static int watched_subject(struct path *path) {
    int flags = maybe(3, AT_SYMLINK_NOFOLLOW);
    if (one_in(5)) return *path = (struct path){any_fd()}, watch_fd(path->at), flags | AT_EMPTY_PATH;
    *path = existing_path();
    watch_path(path);
    return flags;
}

static int watched_fd(void) {
    int fd = any_fd();
    watch_fd(fd);
    return fd;
}

static void get_status(void) {
    struct path path;
    struct stat status;
    struct statx more;
    int flags = watched_subject(&path) | maybe(10, AT_NO_AUTOMOUNT);
    if (one_in(2)) {
        if (!CALL(newfstatat, "dspx", path.at, path.text, &status, flags)) say_status(&status);
        return;
    }
    flags |= PICK(0, AT_STATX_FORCE_SYNC, AT_STATX_DONT_SYNC);
    if (CALL(statx, "dsxxp", path.at, path.text, flags, STATX_BASIC_STATS, &more)) return;
    say(" mask %x", more.stx_mask & STATX_BASIC_STATS);
    say_status(&(struct stat){.st_mode = more.stx_mode, .st_uid = more.stx_uid, .st_gid = more.stx_gid, .st_nlink = more.stx_nlink,
                              .st_size = more.stx_size, .st_rdev = more.stx_rdev_major << 8 | more.stx_rdev_minor});
}

static void check_access(void) {
    struct path path;
    int flags = watched_subject(&path) | maybe(2, AT_EACCESS);
    CALL(faccessat2, "dsox", path.at, path.text, (int)below(8), flags);
}

static void change_mode(void) {
    struct path path;
    if (one_in(4)) return (void)CALL(fchmod, "do", watched_fd(), any_mode());
    int flags = watched_subject(&path);
    if (!flags || accepted("fchmodat2")) CALL(fchmodat, "dso", path.at, path.text, any_mode());
    else CALL(fchmodat2, "dsox", path.at, path.text, any_mode(), flags);
}

static void change_owner(void) {
    struct path path;
    int user = one_in(2) ? -1 : any_user(), group = one_in(3) ? -1 : any_group();
    struct stat status;
    bool is_by_fd = one_in(4);
    int flags = is_by_fd ? (path = (struct path){watched_fd()}, AT_EMPTY_PATH) : watched_subject(&path);
    bool is_set_id = !fstatat(path.at, path.text, &status, flags) && status.st_mode & (S_ISUID | S_ISGID);
    if (user == -1 && group == -1 && is_set_id && accepted("empty-chown")) user = status.st_uid;
    if (is_by_fd) CALL(fchown, "ddd", path.at, user, group);
    else CALL(fchownat, "dsddx", path.at, path.text, user, group, flags);
}

static struct timespec any_time(void) {
    return (struct timespec){PICK(0, 86400, -86400, 1L << 33), PICK(0, 1, 999999999, UTIME_NOW, UTIME_NOW, UTIME_OMIT, UTIME_OMIT)};
}

static void say_time(struct timespec given, struct timespec kept) {
    if (given.tv_nsec == UTIME_OMIT) say(" omitted");
    else if (labs(kept.tv_sec - time(NULL)) < 3600) say(" now");
    else say(" %ld.%09ld", kept.tv_sec, kept.tv_nsec);
}

static void set_times(void) {
    struct path path;
    struct stat status;
    struct timespec times[] = {any_time(), any_time()};
    int flags = watched_subject(&path);
    bool is_null = one_in(6), is_by_fd = flags == AT_EMPTY_PATH && one_in(2);
    if (is_null) times[0].tv_nsec = times[1].tv_nsec = UTIME_NOW;
    else if (one_in(30) && !is_by_fd && !fstatat(path.at, path.text, &status, flags)) times[0].tv_nsec = 1000000000;
    long result = CALL(utimensat, "dspx", path.at, is_by_fd ? NULL : path.text, is_null ? NULL : times, is_by_fd ? 0 : flags);
    say(" for %ld and %ld", times[0].tv_nsec, times[1].tv_nsec);
    if (result || fstatat(path.at, path.text, &status, flags)) return;
    /* The path may lead through the link itself, which is an access. */
    if (!S_ISLNK(status.st_mode)) say_time(times[0], status.st_atim);
    say_time(times[1], status.st_mtim);
}

const struct action attribute_actions[] = {{3, get_status}, {3, check_access}, {5, change_mode}, {5, change_owner}, {3, set_times}, {0}};
