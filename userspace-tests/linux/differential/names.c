/* Making, moving, listing and removing names, and the working directory. */
#include "differential.h"

#include <dirent.h>
#include <limits.h>
#include <sys/sysmacros.h>

static void make_directory(void) {
    struct path path = new_path();
    watch_path(&path);
    CALL(mkdirat, "dso", path.at, path.text, any_mode());
}

static void make_node(void) {
    struct path path = new_path();
    int type = PICK(0, S_IFREG, S_IFIFO, S_IFIFO, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFDIR, S_IFLNK);
    if (type == S_IFCHR && accepted("nodev")) type = S_IFSOCK;
    watch_path(&path);
    /* The only device is /dev/null, which it is safe to open. */
    CALL(mknodat, "dsox", path.at, path.text, type | any_mode(), (int)makedev(1, 3));
}

static void make_symlink(void) {
    struct path path = new_path();
    watch_path(&path);
    CALL(symlinkat, "sds", one_in(30) ? "" : any_link_target(), path.at, path.text);
}

static void read_symlink(void) {
    struct path path = path_to(S_IFLNK);
    char target[64];
    if (one_in(8)) path = (struct path){fd_of(S_IFLNK)};
    watch_path(&path);
    say_bytes(target, CALL(readlinkat, "dspd", path.at, path.text, target, (int)PICK(64, 64, 64, 1, 0)));
}

static void make_link(void) {
    struct path old = existing_path(), new = new_path();
    int flags = maybe(3, AT_SYMLINK_FOLLOW);
    struct stat status;
    /* Who else may link a descriptor changed in Linux 6.10. */
    if (one_in(4) && geteuid() == 0) old = (struct path){any_fd()}, flags |= AT_EMPTY_PATH;
    int lookup = (flags & AT_EMPTY_PATH) | (flags & AT_SYMLINK_FOLLOW ? 0 : AT_SYMLINK_NOFOLLOW);
    /* The answer would depend on fs.protected_hardlinks. */
    if (geteuid() && !fstatat(old.at, old.text, &status, lookup) && status.st_uid != geteuid()) return;
    if (fstatat(old.at, old.text, &status, lookup) && !reaches_parent(&new)) return;
    if (flags & AT_EMPTY_PATH) watch_fd(old.at);
    else watch_path(&old);
    watch_path(&new);
    CALL(linkat, "dsdsx", old.at, old.text, new.at, new.text, flags | maybe(40, AT_SYMLINK_NOFOLLOW));
}

static void remove_name(void) {
    bool is_directory = one_in(3);
    struct path path = is_directory ? path_to(S_IFDIR) : existing_path();
    watch_path(&path);
    CALL(unlinkat, "dsx", path.at, path.text, is_directory * AT_REMOVEDIR | maybe(40, AT_EMPTY_PATH));
}

/* Whether it is no directory, though a slash asks for one, and the other may be the directory above it. */
static bool has_two_faults(const struct path *file, const struct path *other) {
    struct path name = *file;
    struct stat status;
    size_t length = strlen(name.text), other_length = strlen(other->text);
    bool has_slash = length && name.text[length - 1] == '/';
    if (has_slash) name.text[length - 1] = 0;
    has_slash |= other_length && other->text[other_length - 1] == '/';
    if (!has_slash || fstatat(other->at, other->text, &status, 0) || !S_ISDIR(status.st_mode)) return false;
    return !fstatat(name.at, name.text, &status, AT_SYMLINK_NOFOLLOW) && !S_ISDIR(status.st_mode);
}

static bool ends_in_dot(const struct path *path) {
    const char *end = strchr(path->text, 0);
    while (end > path->text && end[-1] == '/') end--;
    return end > path->text && end[-1] == '.';
}
static bool exists(const struct path *path) { return !fstatat(path->at, path->text, &(struct stat){0}, AT_SYMLINK_NOFOLLOW); }
static bool starts_nowhere(const struct path *path) {
    struct stat start;
    return !fstatat(path->at, "", &start, AT_EMPTY_PATH) && !start.st_nlink;
}
static bool could_be_named(const struct path *path) {
    return !starts_nowhere(path) && reaches_parent(path) && !ends_in_dot(path) && (exists(path) || errno == ENOENT);
}

static void move(void) {
    struct path old = existing_path(), new = one_in(2) ? new_path() : existing_path();
    int flags = maybe(5, RENAME_NOREPLACE) | maybe(5, RENAME_EXCHANGE) | maybe(40, 8);
    if (!accepted("whiteout")) flags |= maybe(40, RENAME_WHITEOUT);
    if (!reaches_parent(&old) && (ends_in_dot(&old) || starts_nowhere(&old) || !could_be_named(&new))) return;
    if (!reaches_parent(&new) && (ends_in_dot(&new) || starts_nowhere(&new) || !could_be_named(&old) || !exists(&old))) return;
    if (has_two_faults(&old, &new) || has_two_faults(&new, &old)) return;
    watch_path(&old), watch_path(&new);
    CALL(renameat2, "dsdsx", old.at, old.text, new.at, new.text, flags);
}

static int by_text(const void *one, const void *other) { return strcmp(one, other); }

/* The order of names is each file system's own, and so is how many come in one call. */
static void list(void) {
    static char records[PAGE], names[32][64];
    int fd = fd_of(S_IFDIR), count = 0, room = PICK(PAGE, 280);
    long filled;
    if (type_of(fd) == S_IFDIR) lseek(fd, 0, SEEK_SET);
    say("getdents64(%d, _, %d)", fd, room);
    calls_made++;
    watch_fd(fd);
    before_call();
    while ((filled = getdents64(fd, records, room)) > 0)
        for (struct dirent64 *entry = (void *)records; (char *)entry < records + filled; entry = (void *)entry + entry->d_reclen) {
            struct stat status;
            bool is_another = !fstatat(fd, entry->d_name, &status, AT_SYMLINK_NOFOLLOW) && status.st_ino != entry->d_ino;
            CHECK(count < COUNT(names));
            sprintf(names[count++], "%.20s:%d%s", entry->d_name, entry->d_type, is_another ? " with a wrong inode" : "");
        }
    say_result(filled);
    after_call();
    qsort(names, count, sizeof *names, by_text);
    for (int i = 0; i < count; i++) say(" %s", names[i]);
    if (type_of(fd) == S_IFDIR) lseek(fd, 0, SEEK_SET);
}

static void change_directory(void) {
    char path[PATH_MAX];
    struct path next = plain_path();
    if (one_in(3)) CALL(chdir, "s", next.text);
    else CALL(fchdir, "d", one_in(2) ? top : fd_of(S_IFDIR));
    if (syscall(SYS_getcwd, path, sizeof path) < 0) say(", getcwd"), say_result(-1);
    else say(", getcwd = %s", path + start_length);
}

const struct action name_actions[] = {
    {5, make_directory}, {2, make_node}, {3, make_symlink}, {1, read_symlink},     {3, make_link},
    {7, remove_name},    {6, move},      {2, list},         {2, change_directory}, {0},
};
