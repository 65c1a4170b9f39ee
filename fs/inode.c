#include "fs/inode.h"

#include "fs/stamps.h"

#include <errno.h>

static inline int find(const struct fs_call *call, uint64_t ino, struct txn_slot *slot,
                       struct inode *inode)
{
    const int rc = txn_find(call->txn, inode_key(ino), true, slot);
    if (rc < 0)
        return rc;
    if (!slot->item)
        return -E_NO_INODE;
    return inode_decode(slot->item, inode) ? 0 : -EIO;
}

int inode_load(const struct fs_call *call, uint64_t ino, struct inode *inode)
{
    struct txn_slot slot;
    return find(call, ino, &slot, inode);
}

int inode_save(const struct fs_call *call, const struct inode *inode)
{
    assert(inode->ino != 0);
    struct txn_slot slot;
    struct inode old;
    const int rc = find(call, inode->ino, &slot, &old);
    if (rc < 0 && rc != -E_NO_INODE)
        return rc;
    if (stamps_note(call, rc == 0 ? &old : NULL, inode) < 0)
        return -ENOMEM;
    uint8_t bytes[INODE_BYTES_MAX];
    const uint32_t size = inode_encode(inode, bytes);
    const struct record put = {
        .type = RECORD_PUT, .key = inode_key(inode->ino), .bytes = bytes, .length = size};
    return txn_write_at(
        call->txn, &slot, &put,
        (struct write_rules){MERGE_THREE_WAY, rc < 0 || inode_change_conflicts(&old, inode)});
}

int inode_mark_orphan(const struct fs_call *call, uint64_t ino)
{
    assert(ino != 0);
    const struct record put = {.type = RECORD_PUT, .key = inode_orphan_key(ino)};
    return txn_write_by(call->txn, &put, (struct write_rules){MERGE_LAST_WINS, .conflicts = false});
}

int inode_unmark_orphan(const struct fs_call *call, const struct inode *inode)
{
    const struct record unmark = {.type = RECORD_DELETE, .key = inode_orphan_key(inode->ino)};
    if (inode->generation != 0) /* so the reaper may have blocks to free, and must look again */
        return inode_mark_orphan(call, inode->ino);
    return txn_write_by(call->txn, &unmark,
                        (struct write_rules){MERGE_LAST_WINS, .conflicts = false});
}

void inode_touch(const struct fs_call *call, struct inode *inode)
{
    inode->mtime = inode->ctime = call->now;
}
