/* Who makes the calls. The saved user id stays 0, so there is always a way back. */
#include "differential.h"

#include <grp.h>

enum { SHARED_GROUP = 2000 };

uid_t any_user(void) { return PICK(0, 1000, 1000, 1001); }
gid_t any_group(void) { return PICK(0, 1000, 1001, SHARED_GROUP); }

void become_root(void) { CHECK(!setresuid(0, 0, 0) && !setresgid(0, 0, 0) && !setgroups(0, NULL)); }

static void change_user(void) {
    uid_t user = any_user();
    gid_t group = any_group();
    become_root();
    CALL(setgroups, "dp", (int)below(2), &(gid_t){SHARED_GROUP});
    CALL(setresgid, "ddd", one_in(4) ? any_group() : group, group, 0);
    CALL(setresuid, "ddd", one_in(4) ? any_user() : user, user, 0);
}

static void change_mask(void) { CALL(umask, "o", (int)PICK(0, 0, 0, 02, 022, 077, 07010)); }

const struct action user_actions[] = {{4, change_user}, {1, change_mask}, {0}};
