/* The things whose number grows: how to add element `i`, use it, and remove it. */
#include "growth.h"
#include <dirent.h>
#include <pthread.h>

static struct element { int fd; volatile char *map; pthread_t thread; } *elements;
static char name[256], path[300], answer[PAGE];
static struct stat status;
/* Owns the locks of one dimension, which closing another descriptor must not release. */
static int holder;

void make_room_for(int count) { CHECK(elements = reallocarray(elements, count, sizeof *elements)); }

static void name_for(int i) { sprintf(name, "%08x", i * 2654435761u); }
static off_t offset_of(int i) { return SCRATCH + (i % 2 ? 2 * SCRATCH_PAGES + i : -SCRATCH_PAGES - i) * PAGE; }

static void open_new(int i) {
    name_for(i);
    COST("create", (elements[i].fd = open(name, O_CREAT | O_EXCL | O_RDWR, 0644)) >= 0);
}
static void open_again(int i) { COST("open", (elements[i].fd = open("file", O_RDWR)) >= 0); }
static void close_one(int i) { COST("close", close(elements[i].fd) == 0); }

static void add_file(int i) { open_new(i), close_one(i); }
static void use_file(int i) {
    name_for(i);
    COST("stat", stat(name, &status) == 0 && S_ISREG(status.st_mode));
    COST("rename", rename(name, "renamed") == 0);
    CHECK(rename("renamed", name) == 0);
}
static void remove_file(int i) {
    name_for(i);
    COST("unlink", unlink(name) == 0);
    /* As a program does that empties a directory: what is gone must not be walked again. */
    CHECK(lseek(directory, 0, SEEK_SET) == 0);
    COST("getdents", getdents64(directory, answer, 128) > 0);
}

static void add_directory(int i) { name_for(i); COST("mkdir", mkdir(name, 0755) == 0); }
static void remove_directory(int i) { name_for(i); COST("rmdir", rmdir(name) == 0); }

static void long_name_for(int i) { sprintf(name, "%0200d", i); }
static void add_link(int i) { long_name_for(i); COST("link", link("file", name) == 0); }
static void remove_link(int i) { long_name_for(i); COST("unlink", unlink(name) == 0); }

static void add_extent(int i) { COST("pwrite", pwrite(file, page, PAGE, offset_of(i)) == PAGE); }
static void use_extent(int i) {
    COST("pread", pread(file, answer, 100, offset_of(i)) == 100 && *answer == 'x');
    COST("SEEK_HOLE", lseek(file, offset_of(i), SEEK_HOLE) == offset_of(i) + PAGE);
    add_extent(i);
}
static void remove_extent(int i) {
    COST("punch", fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset_of(i), PAGE) == 0);
}

static void attribute_for(int i) { sprintf(name, "user.%x", i); }
static void add_attribute(int i) { attribute_for(i); COST("setxattr", fsetxattr(file, name, &i, sizeof i, 0) == 0); }
static void use_attribute(int i) {
    int value;
    attribute_for(i);
    COST("getxattr", fgetxattr(file, name, &value, sizeof value) == sizeof value && value == i);
    add_attribute(i);
}
static void remove_attribute(int i) { attribute_for(i); COST("removexattr", fremovexattr(file, name) == 0); }

/* The `dup` must find the lowest free number beyond all that are taken. */
static void use_handle(int i) {
    int spare;
    close_one(i), open_again(i);
    COST("dup", (spare = dup(file)) >= 0);
    CHECK(close(spare) == 0);
}

static void add_open_file(int i) { open_new(i); COST("unlink", unlink(name) == 0); }

static void add_lock(int i) {
    if (i == 0) CHECK((holder = open("file", O_RDWR)) >= 0);
    COST("F_OFD_SETLK", lock(holder, F_OFD_SETLK, F_WRLCK, offset_of(i), 1) == F_WRLCK);
}
static void use_lock(int i) { COST("F_GETLK", lock(file, F_GETLK, F_RDLCK, offset_of(i), 1) == F_WRLCK); }
static void remove_lock(int i) { COST("F_UNLCK", lock(holder, F_OFD_SETLK, F_UNLCK, offset_of(i), 1) == F_UNLCK); }

/* On a file of their own, since the process loses them when it closes any descriptor of theirs. */
static void add_process_lock(int i) {
    if (i == 0) CHECK((holder = open(".", O_TMPFILE | O_RDWR, 0644)) >= 0);
    COST("F_SETLK", lock(holder, F_SETLK, F_WRLCK, offset_of(i), 1) == F_WRLCK);
}
static void remove_process_lock(int i) { COST("F_UNLCK", lock(holder, F_SETLK, F_UNLCK, offset_of(i), 1) == F_UNLCK); }

static void add_lock_owner(int i) {
    open_again(i);
    if (i % 2) COST("flock", flock(elements[i].fd, LOCK_SH) == 0);
    else COST("F_OFD_SETLK", lock(elements[i].fd, F_OFD_SETLK, F_RDLCK, 0, PAGE + i) == F_RDLCK);
}

static void add_locked_file(int i) {
    add_open_file(i);
    COST("F_SETLK", lock(elements[i].fd, F_SETLK, F_WRLCK, 0, 1) == F_WRLCK);
}

static void *wait_for_lock(void *element) {
    int i = (struct element *)element - elements;
    CHECK(lock(elements[i].fd, F_OFD_SETLKW, F_WRLCK, offset_of(i), 1) == F_WRLCK);
    return NULL;
}
static void add_waiter(int i) {
    pthread_attr_t small;
    CHECK(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 16 * PAGE) == 0);
    add_lock(i), open_again(i);
    CHECK(pthread_create(&elements[i].thread, &small, wait_for_lock, &elements[i]) == 0);
    COST("F_OFD_SETLKW", (settle(), pthread_tryjoin_np(elements[i].thread, NULL) == EBUSY));
}
static void remove_waiter(int i) {
    remove_lock(i);
    CHECK(pthread_join(elements[i].thread, NULL) == 0);
    close_one(i);
}

static void map_and_store(int i, int flags, int fd, off_t offset) {
    COST("mmap", (elements[i].map = mmap(NULL, PAGE, RW, flags, fd, offset)) != MAP_FAILED);
    COST("store", *elements[i].map = 'm');
}
static void unmap(int i) {
    COST("load", *elements[i].map == 'm');
    COST("munmap", munmap((void *)elements[i].map, PAGE) == 0);
}
static void add_mapping(int i) { map_and_store(i, MAP_SHARED, file, offset_of(i)); }
static void remove_mapping(int i) { unmap(i), remove_extent(i); }
static void add_mapped_file(int i) {
    add_open_file(i);
    CHECK(ftruncate(elements[i].fd, PAGE) == 0);
    map_and_store(i, MAP_SHARED, elements[i].fd, 0), close_one(i);
}
/* The holes between them are too small for the next, and keep them from merging. */
static void add_region(int i) {
    char *both;
    COST("mmap", (both = mmap(NULL, 2 * PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) != MAP_FAILED);
    COST("munmap-half", munmap(both + i % 2 * PAGE, PAGE) == 0);
    elements[i].map = both + (i + 1) % 2 * PAGE;
    COST("store", *elements[i].map = 'm');
}

static void snapshot_for(int i) { name_for(i), sprintf(path, SNAPSHOTS "/%s", name); }
static void take_snapshot(int i) { snapshot_for(i); COST("snapshot", mkdir(path, 0755) == 0); }
static void drop_snapshot(int i) { snapshot_for(i); COST("delete-snapshot", delete_snapshot(path)); }
static void add_snapshot(int i) { add_file(i), take_snapshot(i); }
static void use_snapshot(int i) {
    snapshot_for(i);
    COST("stat-snapshot", stat(path, &status) == 0 && S_ISDIR(status.st_mode));
}
static void remove_snapshot(int i) { drop_snapshot(i); COST("unlink", unlink(name) == 0); }
static void add_version(int i) { COST("pwrite", pwrite(file, page, PAGE, SCRATCH) == PAGE); take_snapshot(i); }

/* The calls use the file by its name, so each level has one. */
static void enter(const char *level) {
    COST("chdir", chdir(level) == 0);
    CHECK(close(directory) == 0 && (directory = open(".", O_RDONLY | O_DIRECTORY)) >= 0);
}
static void add_level(int i) {
    COST("mkdir", mkdir("d", 0755) == 0);
    COST("link", link("file", "d/file") == 0);
    enter("d");
}
static void remove_level(int i) {
    enter("..");
    COST("unlink", unlink("d/file") == 0);
    COST("rmdir", rmdir("d") == 0);
}

/* Three branches that part at the top, and a file that goes round their tips. */
enum { BRANCHES = 3 };
static int tips[BRANCHES], holding;
static void step(int branch, const char *to) {
    int next = openat(tips[branch], to, O_RDONLY | O_DIRECTORY);
    CHECK(next >= 0 && close(tips[branch]) == 0);
    tips[branch] = next;
}
static void go_round(int i) {
    for (int branch = 0; branch < BRANCHES; branch++, holding = (holding + 1) % BRANCHES)
        COST("rename", renameat(tips[holding], "f", tips[(holding + 1) % BRANCHES], "f") == 0);
}
static void add_twigs(int i) {
    for (int branch = 0; branch < BRANCHES; branch++) {
        if (i == 0) CHECK((tips[branch] = dup(directory)) >= 0);
        else if (branch == 0) CHECK(unlinkat(tips[0], "f", 0) == 0);
        name_for(branch);
        CHECK(mkdirat(tips[branch], name, 0755) == 0);
        step(branch, name);
    }
    CHECK(mknodat(tips[0], "f", S_IFREG | 0644, 0) == 0);
    go_round(i);
}
static void remove_twigs(int i) {
    CHECK(unlinkat(tips[0], "f", 0) == 0);
    for (int branch = 0; branch < BRANCHES; branch++) {
        step(branch, ".."), name_for(branch);
        COST("rmdir", unlinkat(tips[branch], name, AT_REMOVEDIR) == 0);
        if (i == 0) CHECK(close(tips[branch]) == 0);
    }
    if (i > 0) CHECK(mknodat(tips[0], "f", S_IFREG | 0644, 0) == 0);
}

const struct dimension dimensions[] = {
    {"files", 300, add_file, use_file, remove_file},
    {"directories", 200, add_directory, NULL, remove_directory},
    {"links", 200, add_link, NULL, remove_link},
    {"depth", 250, add_level, NULL, remove_level, .is_stack = true},
    {"branches", 100, add_twigs, go_round, remove_twigs, .is_stack = true},
    {"extents", 200, add_extent, use_extent, remove_extent},
    {"attributes", 200, add_attribute, use_attribute, remove_attribute},
    {"snapshots", 100, add_snapshot, use_snapshot, remove_snapshot},
    {"versions", 100, add_version, NULL, drop_snapshot},
    {"handles", 300, open_again, use_handle, close_one},
    {"open-files", 200, add_open_file, NULL, close_one},
    {"locks", 300, add_lock, use_lock, remove_lock},
    {"process-locks", 300, add_process_lock, NULL, remove_process_lock},
    {"lock-owners", 200, add_lock_owner, NULL, close_one},
    {"locked-files", 200, add_locked_file, NULL, close_one},
    {"waiters", 20, add_waiter, NULL, remove_waiter},
    {"mappings", 200, add_mapping, NULL, remove_mapping},
    {"mapped-files", 200, add_mapped_file, NULL, unmap},
    {"regions", 500, add_region, NULL, unmap},
    {"fifos", 100, add_fifo, use_fifo, remove_fifo},
    {"timers", 200, add_timer, NULL, remove_timer},
    {"segments", 100, add_segment, NULL, remove_segment},
    {"refusals", 200, add_file, NULL, remove_file, TENFOLD_AND_FULL},
    {"little-room", 1000, add_extent, use_extent, remove_extent, LITTLE_ROOM},
    {"full-of-links", 5000, add_link, NULL, remove_link, NO_ROOM},
    {"full-of-files", 5000, add_file, NULL, remove_file, NO_ROOM},
    {NULL},
};
