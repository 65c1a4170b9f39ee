#include "dev/real/host.h"

#include "base/key.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdbool.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

/* Not in every <linux/magic.h>. */
#define BCACHEFS_TYPE 0xca451a4eU
#define ZFS_TYPE 0x2fc12fc1U

enum {
    SHARING_SAMPLES = 16
};

static bool has_nocow_flag(int fd)
{
    int flags = 0;
    return ioctl(fd, FS_IOC_GETFLAGS, &flags) == 0 && (flags & FS_NOCOW_FL);
}

static bool is_shared_at(int fd, uint64_t offset)
{
    union {
        struct fiemap map;
        uint8_t room[sizeof(struct fiemap) + sizeof(struct fiemap_extent)];
    } as = {.room = {0}};
    as.map.fm_start = offset;
    as.map.fm_length = BLOCK_BYTES;
    as.map.fm_extent_count = 1;
    return ioctl(fd, FS_IOC_FIEMAP, &as.map) == 0 && as.map.fm_mapped_extents > 0 &&
           (as.map.fm_extents[0].fe_flags & FIEMAP_EXTENT_SHARED);
}

static bool is_shared(int fd, uint64_t bytes)
{
    for (uint64_t i = 0; i < SHARING_SAMPLES; i++) {
        if (is_shared_at(fd, bytes / SHARING_SAMPLES * i))
            return true;
    }
    return false;
}

enum host_room host_room_of(int fd)
{
    struct statfs host;
    const uint32_t type = fstatfs(fd, &host) == 0 ? (uint32_t)host.f_type : 0;
    if (type == ZFS_TYPE || type == NILFS_SUPER_MAGIC)
        return HOST_COPIES_ALWAYS;
    if ((type == BTRFS_SUPER_MAGIC || type == BCACHEFS_TYPE) && !has_nocow_flag(fd))
        return HOST_COPIES_IMAGE;

    struct stat image;
    if (fstat(fd, &image) < 0)
        return HOST_SPARSE;
    if (is_shared(fd, (uint64_t)image.st_size))
        return HOST_SHARED;
    return image.st_blocks * S_BLKSIZE < image.st_size ? HOST_SPARSE : HOST_RESERVED;
}

const char *host_room_cause(enum host_room room)
{
    static const char *const causes[] = {
        [HOST_SPARSE] = "the image is sparse",
        [HOST_SHARED] = "the image shares blocks with a copy or a snapshot",
        [HOST_COPIES_IMAGE] = "the image is copied on write, for want of chattr +C",
        [HOST_COPIES_ALWAYS] = "the host's file system copies every file on write",
    };
    return causes[room];
}

void host_ask_in_place(int fd)
{
    int flags = 0;
    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) < 0)
        return;
    /* Btrfs refuses the flag until those about compression, which a file inherits, are gone. */
    flags &= ~(FS_COMPR_FL | FS_NOCOMP_FL);
    (void)ioctl(fd, FS_IOC_SETFLAGS, &flags);
    flags |= FS_NOCOW_FL;
    (void)ioctl(fd, FS_IOC_SETFLAGS, &flags);
}
