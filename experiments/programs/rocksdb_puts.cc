/* Durable puts of 20-byte keys and 100-byte values, through the packaged RocksDB.
 * Usage: rocksdb_puts SAMPLES PUTS. Prints "MODE PUTS_PER_SECOND" lines.
 *
 * In the second mode a FileSystem of ours changes only how the write-ahead log is kept. The writer
 * ends without closing, and RocksDB's own FileSystem must then recover every key from that log. */
#include "common.h"

#include <cpuid.h>
#include <rocksdb/db.h>
#include <rocksdb/file_system.h>
#include <sys/mman.h>
#include <sys/wait.h>

using namespace rocksdb;

/* A record takes at most RECORD_SIZE bytes of the log. */
enum { LINE = 64, KEY_SIZE = 20, VALUE_SIZE = 100, RECORD_SIZE = 160 };

static int samples, puts_per_sample;
static bool has_clwb;
static DB *db;

/* A preallocated log that is written by stores. RocksDB's reader skips the zeros at its end. */
class MappedLog : public FSWritableFile {
    char *bytes;
    size_t room, size = 0;

  public:
    MappedLog(const char *path, size_t room) : room(room) {
        int fd = must(open(path, O_CREAT | O_TRUNC | O_RDWR, 0644), path);
        must(fallocate(fd, 0, 0, room), "fallocate");
        must(fsync(fd), "fsync");
        /* With MAP_SYNC, a flushed store is durable with no help from the file system. */
        bytes = (char *)mmap(NULL, room, PROT_READ | PROT_WRITE, MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0);
        must(bytes == MAP_FAILED ? -1 : close(fd), "mmap with MAP_SYNC");
    }
    ~MappedLog() override { munmap(bytes, room); }

    using FSWritableFile::Append;
    IOStatus Append(const Slice &data, const IOOptions &, IODebugContext *) override {
        if (data.size() > room - size) return IOStatus::NoSpace("the mapped log is full");
        memcpy(bytes + size, data.data(), data.size());
        for (size_t line = size - size % LINE; line < size + data.size(); line += LINE) {
            if (has_clwb) asm volatile("clwb (%0)" ::"r"(bytes + line) : "memory");
            else asm volatile("clflush (%0)" ::"r"(bytes + line) : "memory");
        }
        size += data.size();
        return IOStatus::OK();
    }
    IOStatus Sync(const IOOptions &, IODebugContext *) override {
        asm volatile("sfence" ::: "memory");
        return IOStatus::OK();
    }
    IOStatus Flush(const IOOptions &, IODebugContext *) override { return IOStatus::OK(); }
    IOStatus Close(const IOOptions &options, IODebugContext *context) override { return Sync(options, context); }
    uint64_t GetFileSize(const IOOptions &, IODebugContext *) override { return size; }
};

struct MappedLogs : FileSystemWrapper {
    MappedLogs() : FileSystemWrapper(FileSystem::Default()) {}
    const char *Name() const override { return "MappedLogs"; }

    IOStatus NewWritableFile(const std::string &path, const FileOptions &options,
                             std::unique_ptr<FSWritableFile> *file, IODebugContext *context) override {
        if (!Slice(path).ends_with(".log")) return target()->NewWritableFile(path, options, file, context);
        file->reset(new MappedLog(path.c_str(), RECORD_SIZE * total_steps(samples, puts_per_sample) + PAGE));
        return IOStatus::OK();
    }
};

static void expect(const Status &status) {
    if (!status.ok()) check(0, status.ToString().c_str());
}

static std::string padded(long number, size_t size) {
    std::string digits = std::to_string(number);
    return std::string(size - digits.size(), '0') + digits;
}

static void put(long number) {
    WriteOptions durable;
    durable.sync = true;
    expect(db->Put(durable, padded(number, KEY_SIZE), padded(number, VALUE_SIZE)));
}

static void write_keys(const char *mode) {
    Options options;
    options.create_if_missing = true;
    if (!strcmp(mode, "mapped")) options.env = NewCompositeEnv(std::make_shared<MappedLogs>()).release();
    expect(DB::Open(options, mode, &db));
    print_rates(mode, samples, puts_per_sample, put);
}

static void read_keys(const char *mode) {
    expect(DB::OpenForReadOnly(Options(), mode, &db));
    Iterator *entry = db->NewIterator(ReadOptions());
    long count = 0;
    for (entry->SeekToFirst(); entry->Valid(); entry->Next(), count++)
        check(entry->key() == padded(count, KEY_SIZE) && entry->value() == padded(count, VALUE_SIZE), "an entry");
    expect(entry->status());
    check(count == total_steps(samples, puts_per_sample), "the number of entries");
}

/* The child ends as in a crash, with its database open. */
static void in_child(void (*work)(const char *), const char *mode) {
    if (must(fork(), "fork") == 0) {
        work(mode);
        _exit(0);
    }
    int status;
    must(wait(&status), "wait");
    check(status == 0, "a child failed");
}

int main(int argc, char **argv) {
    if (argc != 3) { fprintf(stderr, "usage: rocksdb_puts SAMPLES PUTS\n"); return 2; }
    samples = atoi(argv[1]), puts_per_sample = atoi(argv[2]);
    unsigned unused, features;
    has_clwb = __get_cpuid_count(7, 0, &unused, &features, &unused, &unused) && features & bit_CLWB;
    for (const char *mode : {"written", "mapped"}) {
        in_child(write_keys, mode);
        in_child(read_keys, mode);
    }
    return 0;
}
