/* lapsefs dump: the superblock and the segment table, as the device has them. */
#include "base/quote.h"
#include "base/units.h"
#include "ckpt/table.h"
#include "cli/command.h"
#include "cli/inspect/device.h"
#include "cli/inspect/dump_format.h"
#include "cli/inspect/dump_log.h"
#include "dev/btree.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <uuid/uuid.h>

static void print_name(const char *name)
{
    (void)printf("  %-14s", name);
}

static void print_number(const char *name, uint64_t number)
{
    print_name(name);
    (void)printf("%" PRIu64 "\n", number);
}

static void print_blocks(const char *name, uint64_t blocks)
{
    char size[UNITS_TEXT_MAX];
    print_name(name);
    (void)printf("%" PRIu64 " (%s)\n", blocks, units_format_bytes(blocks * BLOCK_BYTES, size));
}

static void print_root(const char *name, const struct btree_ref *root)
{
    print_name(name);
    if (root->blocks[0] == 0)
        (void)puts("empty");
    else
        (void)printf("blocks %" PRIu64 ",%" PRIu64 "\n", root->blocks[0], root->blocks[1]);
}

static void dump_super(const struct super *super, bool lone)
{
    uint64_t blocks[2];
    char uuid[UUID_STR_LEN];
    super_locate(super->generation, blocks);
    uuid_unparse_lower(super->uuid, uuid);
    (void)printf("Superblock, in blocks %" PRIu64 ",%" PRIu64 "%s\n", blocks[0], blocks[1],
                 lone ? " (only one of them holds it)" : "");
    print_number("version", super->version);
    print_number("format", super_format(super));
    print_name("features");
    (void)printf("compat %#" PRIx32 ", ro_compat %#" PRIx32 ", incompat %#" PRIx32 "\n",
                 super->compat, super->ro_compat, super->incompat);
    print_name("uuid");
    (void)puts(uuid);
    print_name("label");
    quote_for_people(stdout, super->label);
    (void)putchar('\n');
    print_blocks("blocks", super->blocks);
    print_blocks("log_blocks", super->log_blocks);
    print_blocks("free_blocks", super->free_blocks);
    print_blocks("debt", super->debt);
    print_number("generation", super->generation);
    print_number("log_start", super->log_start);
    print_number("log_indexed", super->log_indexed);
    print_number("term", super->term);
    print_number("commit", super->totals.seq);
    print_number("next_id", super->totals.next_id);
    print_number("objects", super->totals.objects);
    print_number("segments", super->segments);
    print_root("table", &super->table);
    print_root("index", &super->index);
    print_root("space", &super->space);
    for (uint32_t i = 0; i < super->rollbacks.count; i++) {
        print_name("void");
        (void)printf("commits from %" PRIu64 " on, before position %" PRIu64 "\n",
                     super->rollbacks.spans[i].seq, super->rollbacks.spans[i].position);
    }
}

static void print_segment(const struct table_entry *entry)
{
    (void)fputs("  segment ", stdout);
    dump_key(entry->range.first);
    (void)fputs(" to ", stdout);
    dump_key(entry->range.last);
    (void)printf(", commit %" PRIu64 ", heat %d, %s", entry->seq, entry->heat,
                 entry->damaged ? "damaged, " : "");
    dump_stripe(&entry->image);
    (void)putchar('\n');
}

static int dump_table(struct volume *volume, const struct super *super, struct error *error)
{
    struct btree table;
    btree_init(&table, volume, NULL, &super->table);
    (void)puts("\nSegment table");
    int rc = 0;
    for (struct btree_key next = {KEY_MIN, 0}; rc == 0 || rc == -E_WAIT;) {
        struct btree_entry raw;
        struct table_entry entry;
        rc = btree_seek(&table, next, &raw);
        volume_drain(volume);
        if (rc == 0 && !table_decode(&raw, volume, &entry))
            rc = -EIO;
        if (rc != 0)
            continue;
        print_segment(&entry);
        next = (struct btree_key){entry.range.last, 1};
        if (table.nodes > BTREE_ENTRIES_MAX)
            btree_shed(&table);
    }
    btree_destroy(&table);
    return rc == -ENOENT ? 0 : error_system(error, rc, "cannot read the rest of the segment table");
}

static int dump(const char *path, bool records, struct error *error)
{
    struct device device;
    int rc = device_open(&device, path, error);
    if (rc < 0)
        return rc;
    struct error why;
    dump_super(&device.super, device.lone);
    const int log = dump_log(&device.volume, &device.super, records, &why);
    rc = dump_table(&device.volume, &device.super, &why);
    if (rc < 0 || (rc = log) < 0)
        error_set(error, rc, "%s: %s; if it is mounted, try again, and otherwise run fsck.lapsefs",
                  path, why.text);
    device_close(&device);
    return rc;
}

static int dump_main(const struct command *command, int argc, char **argv)
{
    static const struct option options[] = {{"records", no_argument, NULL, 'r'},
                                            COMMAND_OPTIONS_END};
    bool records = false;
    while (command_option(command, argc, argv, ":hVr", options) != -1)
        records = true;
    const char *path = command_operands(command, argc, argv, 1, 1);
    struct error error;
    return command_finish(dump(path, records, &error), &error);
}

const struct command command_dump = {
    .name = "dump",
    .synopsis = "[--records] DEVICE",
    .summary = "Show a device's superblock, log and segment table",
    .details = "DEVICE is an image or a block device. It is only read, and may be mounted.\n\n"
               "  -r, --records         list the records in the log too, without their values\n",
    .main = dump_main,
};
