/* Extended attributes. */
#include "differential.h"

#include <linux/capability.h>
#include <sys/xattr.h>

static const char CAPABILITY[] = "security.capability";
static char buffer[2 * PAGE];
static struct path path;
static enum { FOLLOWING, NOT_FOLLOWING, BY_FD } form;

static void pick_file(void) {
    form = PICK(FOLLOWING, NOT_FOLLOWING, BY_FD, BY_FD);
    if (form == BY_FD) path.at = any_fd(), watch_fd(path.at);
    else path = plain_path(), watch_path(&path);
}

#define CALL_FORM(name, kinds, ...)                                     \
    (form == BY_FD       ? CALL(f##name, "d" kinds, path.at, __VA_ARGS__) \
     : form == FOLLOWING ? CALL(name, "s" kinds, path.text, __VA_ARGS__)  \
                         : CALL(l##name, "s" kinds, path.text, __VA_ARGS__))

static const char *any_name(void) {
    if (one_in(10) && form == BY_FD && type_of(path.at) == S_IFREG && geteuid() == 0) return PICK_TEXT("user.", "other.a", "user", "trusted.");
    return PICK_TEXT("user.a", "user.a", "user.a", "user.b", "trusted.a", "security.a", CAPABILITY);
}

static void set(void) {
    pick_file();
    const char *name = any_name();
    long length = PICK(0, 1, below(100), below(sizeof buffer));
    fill_randomly(buffer, length);
    if (name == CAPABILITY && accepted("capabilities")) name = "security.a";
    if (name == CAPABILITY) {
        struct vfs_cap_data raw_sockets = {VFS_CAP_REVISION_2, {{1 << CAP_NET_RAW}}};
        memcpy(buffer, &raw_sockets, length = sizeof raw_sockets);
    }
    CALL_FORM(setxattr, "splx", name, buffer, length, (int)PICK(0, 0, 0, 0, XATTR_CREATE, XATTR_REPLACE));
}

static void get(void) {
    pick_file();
    const char *name = any_name();
    long room = PICK(0, 30, sizeof buffer, sizeof buffer);
    long length = CALL_FORM(getxattr, "spl", name, buffer, room);
    if (room) say_bytes(buffer, length);
}

static void remove_one(void) {
    pick_file();
    const char *name = any_name();
    CALL_FORM(removexattr, "s", name);
}

static int by_name(const void *one, const void *other) { return strcmp(*(char **)one, *(char **)other); }

/* Their order is each file system's own. */
static void list(void) {
    pick_file();
    char *names[16];
    long room = PICK(0, 8, sizeof buffer, sizeof buffer), count = 0;
    long length = CALL_FORM(listxattr, "pl", buffer, room);
    for (char *name = buffer; room && name < buffer + length; name += strlen(name) + 1) names[count++] = name;
    qsort(names, count, sizeof *names, by_name);
    for (int i = 0; i < count; i++) say(" %s", names[i]);
}

const struct action xattr_actions[] = {{5, set}, {3, get}, {2, remove_one}, {2, list}, {0}};
