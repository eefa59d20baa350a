/* Inserts of 100 bytes, each a durable transaction, through the packaged SQLite in each journal mode.
 * Usage: sqlite_inserts SAMPLES INSERTS. Prints "MODE INSERTS_PER_SECOND" lines.
 *
 * Two more modes come from a VFS of ours, which changes only how the write-ahead log is kept. The
 * writer ends without closing, and SQLite's own VFS must then recover every row from that log. */
#include "common.h"

#include <cpuid.h>
#include <immintrin.h>
#include <sqlite3.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/wait.h>

/* SQLite starts the log again after 1,000 pages, so it stays within this. */
enum { LOG_SIZE = 6 << 20, LINE = 64, VALUE_SIZE = 100 };

static sqlite3_vfs *standard;
static int has_clwb;

static int open_preallocated(const char *path) {
    int fd = must(open(path, O_CREAT | O_RDWR, 0644), path);
    must(fallocate(fd, 0, 0, LOG_SIZE), "fallocate");
    must(fsync(fd), "fsync");
    return fd;
}

static int preallocating_open(sqlite3_vfs *vfs, const char *path, sqlite3_file *file, int flags, int *got) {
    int result = standard->xOpen(standard, path, file, flags, got);
    if (result == SQLITE_OK && flags & SQLITE_OPEN_WAL) close(open_preallocated(path));
    return result;
}

/* A log that is read and written by loads and stores. SQLite never locks a log. */
struct mapped_log { sqlite3_file base; char *bytes; };
static char *bytes_of(sqlite3_file *file) { return ((struct mapped_log *)file)->bytes; }

static int log_close(sqlite3_file *file) { return munmap(bytes_of(file), LOG_SIZE) ? SQLITE_IOERR_CLOSE : SQLITE_OK; }
static int log_read(sqlite3_file *file, void *into, int length, sqlite3_int64 offset) {
    if (offset + length > LOG_SIZE) return SQLITE_IOERR_READ;
    memcpy(into, bytes_of(file) + offset, length);
    return SQLITE_OK;
}
__attribute__((target("clwb"))) static int log_write(sqlite3_file *file, const void *from, int length, sqlite3_int64 offset) {
    if (offset + length > LOG_SIZE) return SQLITE_FULL;
    memcpy(bytes_of(file) + offset, from, length);
    for (sqlite3_int64 line = offset - offset % LINE; line < offset + length; line += LINE)
        has_clwb ? _mm_clwb(bytes_of(file) + line) : _mm_clflush(bytes_of(file) + line);
    return SQLITE_OK;
}
static int log_sync(sqlite3_file *file, int flags) { _mm_sfence(); return SQLITE_OK; }
/* The file keeps its size. Without its header, a log is empty. */
static int log_truncate(sqlite3_file *file, sqlite3_int64 size) {
    static const char no_header[32];
    if (size == 0) log_write(file, no_header, sizeof no_header, 0);
    return log_sync(file, 0);
}
static int log_size(sqlite3_file *file, sqlite3_int64 *size) { *size = LOG_SIZE; return SQLITE_OK; }
static int log_control(sqlite3_file *file, int operation, void *argument) { return SQLITE_NOTFOUND; }
static int log_sector_size(sqlite3_file *file) { return PAGE; }
static int log_traits(sqlite3_file *file) { return SQLITE_IOCAP_POWERSAFE_OVERWRITE; }

static int mapping_open(sqlite3_vfs *vfs, const char *path, sqlite3_file *file, int flags, int *got) {
    static const sqlite3_io_methods methods = {
        .iVersion = 1, .xClose = log_close, .xRead = log_read, .xWrite = log_write,
        .xTruncate = log_truncate, .xSync = log_sync, .xFileSize = log_size,
        .xFileControl = log_control, .xSectorSize = log_sector_size, .xDeviceCharacteristics = log_traits,
    };
    if (!(flags & SQLITE_OPEN_WAL)) return standard->xOpen(standard, path, file, flags, got);
    int fd = open_preallocated(path);
    /* With MAP_SYNC, a flushed store is durable with no help from the file system. */
    char *bytes = mmap(NULL, LOG_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0);
    must(bytes == MAP_FAILED ? -1 : close(fd), "mmap with MAP_SYNC");
    *(struct mapped_log *)file = (struct mapped_log){{&methods}, bytes};
    if (got) *got = flags;
    return SQLITE_OK;
}

static const struct mode { const char *name, *journal; typeof(mapping_open) *open; } modes[] = {
    {"DELETE", "delete"}, {"TRUNCATE", "truncate"}, {"PERSIST", "persist"}, {"WAL", "wal"},
    {"WAL, preallocated", "wal", preallocating_open}, {"WAL, mapped", "wal", mapping_open},
};

static sqlite3 *db;
static sqlite3_stmt *insert;

static void expect(int result, int wanted) { check(result == wanted, sqlite3_errmsg(db)); }
/* Runs a query that gives one value, which must be `wanted`. */
static void ask(const char *query, const char *wanted) {
    sqlite3_stmt *statement;
    expect(sqlite3_prepare_v2(db, query, -1, &statement, NULL), SQLITE_OK);
    expect(sqlite3_step(statement), SQLITE_ROW);
    check(!strcmp((const char *)sqlite3_column_text(statement, 0), wanted), query);
    sqlite3_finalize(statement);
}

static void insert_row(long number) {
    char value[VALUE_SIZE + 1];
    sprintf(value, "%0*ld", VALUE_SIZE, number);
    sqlite3_bind_int64(insert, 1, number);
    sqlite3_bind_text(insert, 2, value, VALUE_SIZE, SQLITE_TRANSIENT);
    expect(sqlite3_step(insert), SQLITE_DONE);
    sqlite3_reset(insert);
}

static void write_rows(const struct mode *mode, int samples, int inserts) {
    static sqlite3_vfs ours;
    if (mode->open) {
        ours = *(standard = sqlite3_vfs_find(NULL));
        ours.zName = "nova", ours.xOpen = mode->open;
        sqlite3_vfs_register(&ours, 1);
    }
    expect(sqlite3_open(mode->name, &db), SQLITE_OK);
    ask(sqlite3_mprintf("pragma journal_mode = %s", mode->journal), mode->journal);
    expect(sqlite3_exec(db, "pragma synchronous = full; create table t(n integer primary key, value)", 0, 0, 0), SQLITE_OK);
    expect(sqlite3_prepare_v2(db, "insert into t values (?, ?)", -1, &insert, NULL), SQLITE_OK);
    print_rates(mode->name, samples, inserts, insert_row);
}

int main(int argc, char **argv) {
    if (argc != 3) { fprintf(stderr, "usage: sqlite_inserts SAMPLES INSERTS\n"); return 2; }
    int samples = atoi(argv[1]), inserts = atoi(argv[2]), status;
    unsigned unused, features;
    has_clwb = __get_cpuid_count(7, 0, &unused, &features, &unused, &unused) && features & bit_CLWB;
    for (const struct mode *mode = modes; mode < modes + sizeof modes / sizeof *modes; mode++) {
        if (must(fork(), "fork") == 0) {
            write_rows(mode, samples, inserts);
            _exit(0);
        }
        must(wait(&status), "wait");
        check(status == 0, "the writer failed");
        expect(sqlite3_open(mode->name, &db), SQLITE_OK);
        ask("select count(*) from t where value = printf('%0100d', n)", sqlite3_mprintf("%ld", total_steps(samples, inserts)));
        ask("pragma integrity_check", "ok");
        expect(sqlite3_close(db), SQLITE_OK);
    }
    return 0;
}
