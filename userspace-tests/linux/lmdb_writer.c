/* Usage: lmdb_writer map|write
 *
 * One thread commits to ./db without a pause; transaction N gives every key a value made of N.
 * The other takes snapshots, and prints each one's name and the commits before and after it. */
#include "check.h"
#include <lmdb.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/stat.h>

enum { KEYS = 100, DIGITS = 8, REPEATS = 50, SNAPSHOTS = 4 };

static MDB_env *environment;
static atomic_uint committed;
static atomic_bool stopping;

static void *commit_until_stopped(void *unused) {
    while (!stopping) {
        char key[16], value[DIGITS * REPEATS + 8];
        for (int i = 0; i < REPEATS; i++)
            sprintf(value + DIGITS * i, "%08u", committed + 1);
        MDB_txn *transaction;
        MDB_dbi table;
        CHECK(!mdb_txn_begin(environment, NULL, 0, &transaction));
        CHECK(!mdb_dbi_open(transaction, NULL, 0, &table));
        for (int i = 0; i < KEYS; i++) {
            MDB_val name = {sprintf(key, "%03d", i), key}, data = {DIGITS * REPEATS, value};
            CHECK(!mdb_put(transaction, table, &name, &data, 0));
        }
        CHECK(!mdb_txn_commit(transaction));
        committed++;
    }
    return unused;
}

/* Enough for LMDB to have written over every page that the last snapshot holds. */
static void await_commits(void) {
    for (unsigned target = committed + 6; committed < target;)
        usleep(1000);
}

int main(int count, char **arguments) {
    CHECK(count == 2 && !mdb_env_create(&environment));
    CHECK(!mdb_env_open(environment, "db", strcmp(arguments[1], "map") ? 0 : MDB_WRITEMAP, 0644));
    pthread_t writer;
    CHECK(!pthread_create(&writer, NULL, commit_until_stopped, NULL));
    for (int i = 0; i < SNAPSHOTS; i++) {
        await_commits();
        char path[32];
        sprintf(path, ".snapshots/s%d", i);
        unsigned before = committed;
        CHECK(!mkdir(path, 0755));
        printf("s%d %u %u\n", i, before, committed);
    }
    await_commits();
    stopping = 1;
    CHECK(!pthread_join(writer, NULL));
    mdb_env_close(environment);
}
