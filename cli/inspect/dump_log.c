#include "cli/inspect/dump_log.h"

#include "ckpt/table.h"
#include "cli/inspect/dump_format.h"
#include "wal/scan.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

struct listing {
    struct wal wal;
    bool records;
};

static void print_record(const struct volume *volume, const struct record *record, uint64_t seq)
{
    static const char *const types[] = {
        [RECORD_PUT] = "put",       [RECORD_PATCH] = "patch",     [RECORD_DELETE] = "delete",
        [RECORD_EXTENT] = "extent", [RECORD_RESERVE] = "reserve", [RECORD_SPILL] = "spill",
        [RECORD_CLAIM] = "claim",   [RECORD_RAFT] = "note",
    };
    struct stripe stripe;
    (void)printf("    commit %" PRIu64 ": %s", seq, types[record->type]);
    if (record_has_key(record)) {
        (void)putchar(' ');
        dump_key(record->key);
    }
    if (record->type == RECORD_SPILL) {
        (void)fputs(" to ", stdout);
        dump_key(record->last);
        (void)fputs(", ", stdout);
        if (spill_decode(record->bytes, record->length, volume, &stripe))
            dump_stripe(&stripe);
    } else if (record->type == RECORD_PATCH) {
        (void)printf(", %" PRIu32 " bytes at %" PRIu32 " of %" PRIu32, record->length,
                     record->offset, record->size);
    } else if (record->type == RECORD_CLAIM) {
        (void)printf(", %" PRIu32 " blocks from %" PRIu64, record->size, record->block);
    } else if (record->block != 0) {
        (void)printf(", block %" PRIu64, record->block);
    } else if (record->type != RECORD_DELETE) {
        (void)printf(", %" PRIu32 " bytes", record->length);
    }
    (void)putchar('\n');
}

/* From this block to the group's end. */
static void print_group(const struct wal *wal, const struct wal_header *header)
{
    (void)printf("  position %" PRIu64 ", %" PRIu64 " blocks from %" PRIu64, header->position,
                 header->group + header->group_blocks - header->position,
                 wal_device_block(wal, header->position));
    if (header->first_seq > header->totals.seq)
        (void)fputs(", no commits", stdout);
    else
        (void)printf(", commits %" PRIu64 " to %" PRIu64, header->first_seq, header->totals.seq);
    (void)printf(", term %" PRIu64, header->term);
    if (header->defers)
        (void)fputs(", parity deferred", stdout);
    else if (header->carried > 0)
        (void)printf(", parity from position %" PRIu64, header->group - header->carried);
    (void)puts(header->position < wal->indexed ? "" : ", unindexed");
}

static int print_block(void *context, const uint8_t *block, const struct wal_header *header)
{
    const struct listing *listing = context;
    const struct volume *volume = listing->wal.volume;
    if (header->position == header->group || header->position == listing->wal.start)
        print_group(&listing->wal, header);
    struct wal_cursor cursor = wal_cursor_make(block, header, &volume->rollbacks);
    for (struct record record; listing->records && wal_cursor_next(&cursor, &record);)
        print_record(volume, &record, cursor.seq);
    return cursor.in.failed ? -EBADMSG : 0;
}

/* The log may start within a group or a run, where a scan cannot. Moves *position past that. */
static int print_first(struct listing *listing, uint64_t *position)
{
    struct wal *wal = &listing->wal;
    while (*position < wal->indexed) {
        const uint64_t block = wal_device_block(wal, *position);
        struct transfer *transfer = transfer_new(wal->volume, &block, 1);
        if (!transfer)
            return -ENOMEM;
        (void)transfer_run(transfer, DEV_READ);
        struct wal_header header;
        const bool intact = wal_block_open(transfer->data, *position, wal->volume->seed, &header);
        const bool leads = intact && header.group == *position && header.carried == 0;
        const int rc = intact && !leads ? print_block(listing, transfer->data, &header) : 0;
        transfer_free(transfer);
        if (leads || rc < 0)
            return rc;
        ++*position;
    }
    return 0;
}

int dump_log(struct volume *volume, const struct super *super, bool records, struct error *error)
{
    struct listing listing = {.records = records};
    struct wal_scan scan = {.visit = print_block, .context = &listing, .end = super->log_start};
    wal_init(&listing.wal, volume, super, 0);
    (void)puts("\nLog");
    int rc = print_first(&listing, &scan.end);
    if (rc == 0)
        rc = wal_scan(&listing.wal, scan.end, &scan);
    wal_destroy(&listing.wal);
    if (rc < 0 || scan.end < super->log_indexed)
        return error_set(error, rc < 0 ? rc : -EBADMSG, "the log breaks off at position %" PRIu64,
                         scan.end);
    (void)printf("  ends at position %" PRIu64 "%s%s\n", scan.end,
                 scan.run.blocks > 0 ? ", without parity" : "",
                 scan.torn ? ", in a torn write" : "");
    return 0;
}
