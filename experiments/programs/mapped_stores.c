/* Durable inserts, with keys of 8 bytes and values of 1 KiB, into the packaged LMDB and Tokyo
 * Cabinet. Usage: mapped_stores SAMPLES INSERTS. Prints "STORE INSERTS_PER_SECOND" lines.
 * Both sync their whole mapping each time, so each maps no more than it will fill. */
#include "common.h"

#include <lmdb.h>
#include <tchdb.h>

enum { VALUE_SIZE = 1024 };

static int samples, inserts;
static char value[VALUE_SIZE];
static MDB_env *lmdb;
static TCHDB *cabinet;

/* Each key's value starts with the key. */
static void *value_of(long key) { return memcpy(value, &key, sizeof key); }
static long room(int bytes_each) { return (total_steps(samples, inserts) * bytes_each / PAGE + 32) * PAGE; }

static void lmdb_must(int result) { check(result == 0, mdb_strerror(result)); }
static MDB_txn *lmdb_begin(MDB_dbi *table, int flags) {
    MDB_txn *transaction;
    lmdb_must(mdb_txn_begin(lmdb, NULL, flags, &transaction));
    lmdb_must(mdb_dbi_open(transaction, NULL, 0, table));
    return transaction;
}
static void lmdb_open(int flags) {
    lmdb_must(mdb_env_create(&lmdb));
    lmdb_must(mdb_env_set_mapsize(lmdb, room(4 * VALUE_SIZE)));
    lmdb_must(mdb_env_open(lmdb, "lmdb", MDB_NOSUBDIR | flags, 0644));
}
static void lmdb_insert(long key) {
    MDB_dbi table;
    MDB_txn *transaction = lmdb_begin(&table, 0);
    lmdb_must(mdb_put(transaction, table, &(MDB_val){sizeof key, &key}, &(MDB_val){VALUE_SIZE, value_of(key)}, 0));
    lmdb_must(mdb_txn_commit(transaction));
}
static void measure_lmdb(void) {
    lmdb_open(MDB_WRITEMAP);
    print_rates("LMDB", samples, inserts, lmdb_insert);
    mdb_env_close(lmdb);

    lmdb_open(MDB_RDONLY);
    MDB_dbi table;
    MDB_txn *transaction = lmdb_begin(&table, MDB_RDONLY);
    for (long key = 0; key < total_steps(samples, inserts); key++) {
        MDB_val found;
        lmdb_must(mdb_get(transaction, table, &(MDB_val){sizeof key, &key}, &found));
        check(found.mv_size == VALUE_SIZE && !memcmp(found.mv_data, value_of(key), VALUE_SIZE), "a value in LMDB");
    }
    mdb_txn_abort(transaction);
    mdb_env_close(lmdb);
}

static void cabinet_must(bool succeeded) { check(succeeded, tchdberrmsg(tchdbecode(cabinet))); }
static void cabinet_insert(long key) {
    cabinet_must(tchdbput(cabinet, &key, sizeof key, value_of(key), VALUE_SIZE) && tchdbsync(cabinet));
}
/* Its header and buckets are always mapped. Records beyond `mapped` bytes go through write. */
static void measure_cabinet(const char *name, long preallocated, long mapped) {
    cabinet = tchdbnew();
    cabinet_must(tchdbtune(cabinet, 1021, -1, -1, 0) && tchdbsetxmsiz(cabinet, mapped));
    cabinet_must(tchdbopen(cabinet, name, HDBOWRITER | HDBOCREAT));
    if (preallocated) must(fallocate(cabinet->fd, 0, 0, preallocated), "fallocate");
    /* It would otherwise cut the file back, to grow it in its own small steps. */
    if (mapped) cabinet->xfsiz = preallocated;
    print_rates(name, samples, inserts, cabinet_insert);

    cabinet_must(tchdbclose(cabinet) && tchdbopen(cabinet, name, HDBOREADER));
    for (long key = 0; key < total_steps(samples, inserts); key++) {
        char found[VALUE_SIZE];
        int length = tchdbget3(cabinet, &key, sizeof key, found, sizeof found);
        check(length == VALUE_SIZE && !memcmp(found, value_of(key), VALUE_SIZE), "a value in Tokyo Cabinet");
    }
    tchdbdel(cabinet);
}

int main(int argc, char **argv) {
    if (argc != 3) { fprintf(stderr, "usage: mapped_stores SAMPLES INSERTS\n"); return 2; }
    samples = atoi(argv[1]), inserts = atoi(argv[2]);
    long size = room(VALUE_SIZE + 64);
    measure_lmdb();
    measure_cabinet("Tokyo Cabinet", 0, 0);
    measure_cabinet("Tokyo Cabinet, preallocated", size, 0);
    measure_cabinet("Tokyo Cabinet, wholly mapped", size, size);
    return 0;
}
