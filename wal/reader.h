/* Reading chosen blocks of the log, without blocking: how a segment gets its own records back. */
#ifndef WAL_READER_H
#define WAL_READER_H

#include "base/buffer.h"
#include "wal/wal.h"

struct wal_reader;

/* Reads the record blocks at these rising positions, rebuilding any that is damaged, then calls
 * `done`. Its result is 0 even if blocks are lost, unless trying again might bring them back. */
int wal_reader_start(struct wal *wal, const struct numbers *positions,
                     void (*done)(void *context, int result), void *context,
                     struct wal_reader **out);

/* The same for `count` positions in a row, of which those that hold parity have no records.
 * `*latest` carries over from one span to the next, and is zeroed for one that starts a group. */
int wal_reader_start_span(struct wal *wal, uint64_t first, uint32_t count,
                          struct wal_header *latest, void (*done)(void *context, int result),
                          void *context, struct wal_reader **out);

/* The records of the nth position asked for. False if that block is lost. */
bool wal_reader_cursor(const struct wal_reader *reader, size_t nth, struct wal_cursor *cursor);

void wal_reader_free(struct wal_reader *reader);

#endif
