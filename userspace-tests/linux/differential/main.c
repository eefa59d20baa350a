/* Usage, as root in an empty directory: differential FIRST_SEED SEEDS [ACCEPTED_DIFFERENCE]...
 * Each seed is an episode of 500 calls or a few more, in a new process and a new directory.
 * With no arguments, it names what this host is too old to be the judge of. */
#include "differential.h"

#include <limits.h>
#include <sys/wait.h>
#include <sys/xattr.h>

enum { EPISODE = 500 };

static const struct action *const areas[] = {
    descriptor_actions, name_actions, content_actions, attribute_actions, xattr_actions,
    lock_actions,       memory_actions, user_actions,  peer_actions,
};
/* The first areas make the files that the others need, so no episode goes without them. */
enum { BASIC_AREAS = 2 };

static char **differences;
static uint64_t state;

bool accepted(const char *difference) {
    for (char **listed = differences; *listed; listed++)
        if (!strcmp(*listed, difference)) return true;
    return false;
}

/* SplitMix64. */
static uint64_t next(void) {
    uint64_t word = state += 0x9e3779b97f4a7c15;
    word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9;
    word = (word ^ word >> 27) * 0x94d049bb133111eb;
    return word ^ word >> 31;
}

uint64_t below(uint64_t limit) { return next() % limit; }
bool one_in(unsigned n) { return below(n) == 0; }
int maybe(unsigned n, int flag) { return one_in(n) ? flag : 0; }

void fill_randomly(void *bytes, size_t length) {
    for (size_t done = 0; done < length; done += 8)
        memcpy((char *)bytes + done, &(uint64_t){next()}, length - done < 8 ? length - done : 8);
}

static const struct action *pick_action(const unsigned emphasis[]) {
    unsigned total = 0;
    for (unsigned area = 0; area < COUNT(areas); area++)
        for (const struct action *action = areas[area]; action->weight; action++)
            total += action->weight * emphasis[area];
    long left = below(total);
    for (unsigned area = 0;; area++)
        for (const struct action *action = areas[area]; action->weight; action++)
            if ((left -= action->weight * emphasis[area]) < 0) return action;
}

/* Each episode stresses some areas and leaves others out, which reaches deeper states than an even mix. */
static void episode(void) {
    unsigned emphasis[COUNT(areas)];
    for (unsigned area = 0; area < COUNT(areas); area++)
        emphasis[area] = area < BASIC_AREAS ? PICK(1, 1, 2) : areas[area] == xattr_actions && accepted("xattrs") ? 0 : PICK(0, 1, 1, 4);
    char start[PATH_MAX];
    CHECK(getcwd(start, sizeof start));
    start_length = strlen(start);
    CHECK(!chdir("top") && (top = open(".", O_PATH)) >= 0);
    begin_peers();
    begin_memory();
    while (calls_made < EPISODE) {
        pick_action(emphasis)->run();
        after_action();
        actor = SELF;
    }
    become_root();
    end_peers();
}

/* Linux 6.6 brought all three. A security module may add attributes of its own. */
static void probe(void) {
    int fd = open("probe", O_CREAT | O_RDWR, 0644);
    CHECK(fd >= 0);
    if (fcntl(fd, F_SETFL, O_DIRECT)) puts("direct");
    if (flistxattr(fd, NULL, 0) || fsetxattr(fd, "user.a", "a", 1, 0)) puts("xattrs");
    if (syscall(SYS_fchmodat2, fd, "", 0644, AT_EMPTY_PATH)) puts("fchmodat2");
}

int main(int argc, char **argv) {
    if (argc == 1) return probe(), 0;
    CHECK(argc >= 3 && geteuid() == 0 && !syscall(SYS_close_range, 3, ~0u, 0));
    differences = argv + 3;
    become_root();
    umask(0);
    for (uint64_t seed = atol(argv[1]), left = atol(argv[2]); left--; seed++) {
        int status;
        printf("seed %lu\n", state = seed);
        CHECK(!mkdir("top", 0777) && !fflush(stdout));
        if (fork() == 0) episode(), exit(0);
        CHECK(wait(&status) > 0);
        printf("\nended with status %#x\n", status);
        say_tree_and_remove_it(AT_FDCWD, "top");
    }
}
