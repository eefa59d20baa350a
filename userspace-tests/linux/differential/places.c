/* Choosing paths, descriptors, offsets and modes. There are few of each, so that calls meet.
 *
 * No path leads out of the episode's directory: a symlink leads only downwards or to a child of the
 * top, and ".." follows a name or starts below the top. */
#include "differential.h"

#include <dirent.h>
#include <sys/xattr.h>

enum { SLOTS = 8, CLOSED_FD = 99, TRIES = 6 };
/* Beyond 32 bits. */
static const long FAR = 1L << 32;

int top, start_length;
bool has_sticky_modes;
static int slots[SLOTS];

static const char *any_name(void) { return PICK_TEXT("a", "a", "b", "b", "c", "d", "\xff e"); }

const char *any_link_target(void) {
    static char target[64];
    if (one_in(8)) sprintf(target, "/proc/self/fd/%d/%s", top, any_name());
    else sprintf(target, PICK_TEXT("%s", "%s", "%s", "%s/", "./%s", "%s/a"), any_name());
    return target;
}

static bool is_top(int at) {
    struct stat start, highest;
    return fstatat(at, "", &start, AT_EMPTY_PATH) || fstat(top, &highest) || start.st_ino == highest.st_ino;
}

/* Whether ".." may follow `at`. */
static bool has_parent(int at) {
    struct stat parent;
    if (is_top(at)) return false;
    return !accepted("removed-parent") || (fstatat(at, "..", &parent, 0) ? errno != ENOENT : parent.st_nlink);
}

static struct path path_from(int at) {
    struct path path = {at};
    char *end = path.text;
    if (one_in(60)) return strcpy(end, PICK_TEXT("", ".", ".", "./")), path;
    if (one_in(12) && has_parent(at)) end = stpcpy(end, "../");
    for (int depth = PICK(0, 0, 0, 0, 1, 1, 2); depth--;)
        end = stpcpy(stpcpy(end, any_name()), one_in(10) ? PICK_TEXT("//", "/./", "/../") : "/");
    /* In a removed directory, a name that is too long would be a second fault. */
    if (one_in(80)) memset(end, 'n', at == top ? PICK(255, 256) : 255);
    else stpcpy(stpcpy(end, any_name()), one_in(12) ? PICK_TEXT("/", "/", "/.", "/..") : "");
    return path;
}

struct path any_path(void) { return path_from(one_in(4) ? fd_of(S_IFDIR) : one_in(3) ? top : AT_FDCWD); }

enum { ANY_TYPE = -1, NO_FILE = 0 };

static struct path search(int type, bool is_plain) {
    for (int tries = one_in(8) ? 0 : TRIES;; tries--) {
        struct path path = is_plain ? path_from(AT_FDCWD) : any_path();
        struct stat status;
        if (!tries) return path;
        if (fstatat(path.at, path.text, &status, AT_SYMLINK_NOFOLLOW) ? type == NO_FILE && errno == ENOENT
                                                                     : type == ANY_TYPE || type == (status.st_mode & S_IFMT))
            return path;
    }
}

struct path path_to(mode_t type) { return search(type, false); }
struct path existing_path(void) { return search(ANY_TYPE, false); }
struct path new_path(void) { return search(NO_FILE, false); }
struct path plain_path(void) { return search(ANY_TYPE, true); }

void parent_of(const struct path *path, char *parent) {
    int length = strlen(path->text);
    while (length && path->text[length - 1] == '/') length--;
    while (length && path->text[length - 1] != '/') length--;
    sprintf(parent, "%.*s.", length, path->text);
}

bool reaches_parent(const struct path *path) {
    char parent[sizeof path->text];
    struct stat status;
    parent_of(path, parent);
    return *path->text && !fstatat(path->at, parent, &status, 0);
}

mode_t type_of(int fd) {
    struct stat status;
    return fstat(fd, &status) ? 0 : status.st_mode & S_IFMT;
}

int any_fd(void) {
    for (int tries = one_in(40) ? 0 : TRIES, fd; tries--;)
        if ((fd = slots[below(SLOTS)])) return fd;
    return CLOSED_FD;
}

int fd_of(mode_t type) {
    for (int tries = one_in(10) ? 0 : TRIES;; tries--) {
        int fd = any_fd();
        if (!tries || type_of(fd) == type) return fd;
    }
}

void keep_fd(long fd) {
    if (fd < 0) return;
    int *slot = &slots[below(SLOTS)];
    forget_fd(fd);
    if (*slot) CALL(close, "d", *slot);
    *slot = fd;
}

void forget_fd(int fd) {
    for (int i = 0; i < SLOTS; i++)
        if (slots[i] == fd) slots[i] = 0;
}

long any_offset(void) {
    long near_page = below(6) * PAGE + PICK(0, 0, 0, 1, PAGE - 1);
    return one_in(40) ? FAR + near_page : one_in(3) ? below(200) : one_in(2) ? below(6 * PAGE) : near_page;
}

long any_length(void) { return one_in(20) ? 0 : PICK(1, 1 + below(100), 1 + below(3 * PAGE), PAGE, 2 * PAGE, 4 * PAGE); }

/* What Linux allows in a sticky directory that anyone may write depends on the fs.protected_* settings. */
mode_t any_mode(void) {
    mode_t mode = one_in(4) ? below(01000) : PICK(0777, 0777, 0777, 0775, 0770, 0755, 0666, 0644);
    mode |= maybe(6, S_ISUID) | maybe(5, S_ISGID);
    if (one_in(8)) has_sticky_modes = true, mode = (mode | S_ISVTX) & ~S_IWOTH;
    mode_t mask = umask(0);
    umask(mask);
    if (mask & mode & S_IXGRP && accepted("umask-first")) mode &= ~S_ISGID;
    return mode;
}

static void say_contents(int fd) {
    static char bytes[16 * PAGE];
    say_bytes(bytes, pread(fd, bytes, sizeof bytes, 0));
    say_bytes(bytes, pread(fd, bytes, sizeof bytes, FAR));
    if (!accepted("xattrs")) say(" attributes %ld", flistxattr(fd, NULL, 0));
}

void say_tree_and_remove_it(int parent, const char *name) {
    struct stat status;
    CHECK(!fstatat(parent, name, &status, AT_SYMLINK_NOFOLLOW));
    say("left \"%.40s\"", name), say_status(&status);
    int fd = S_ISREG(status.st_mode) || S_ISDIR(status.st_mode) ? openat(parent, name, O_RDONLY) : -1;
    if (fd >= 0) say_contents(fd);
    end_line();
    if (S_ISDIR(status.st_mode)) {
        struct dirent **entries;
        int count = scandirat(fd, ".", &entries, NULL, alphasort);
        CHECK(count >= 2);
        for (int i = 0; i < count; free(entries[i++]))
            if (entries[i]->d_name[0] != '.') say_tree_and_remove_it(fd, entries[i]->d_name);
        free(entries);
    }
    close(fd);
    CHECK(!unlinkat(parent, name, S_ISDIR(status.st_mode) ? AT_REMOVEDIR : 0));
}
