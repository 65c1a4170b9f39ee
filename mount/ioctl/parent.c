/* The way to a directory, for the daemon's own calls: see cache/relink.h and own_mount.h. */
#include "mount/ioctl/ioctl.h"

#include "fs/private_ioctl.h"
#include "mount/upcall/reply.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum {
    NAMES_PER_TURN = 4096, /* so that a search of a large directory holds up no other request */
};

struct search {
    struct private_ioc_parent *step;
    uint64_t *place; /* in the parent's listing; kept from one turn to the next */
    uint32_t names_left;
    bool found;
};

static bool consider(void *context, const struct dir_entry *entry, uint64_t next)
{
    struct search *search = context;
    search->found = entry->ino == search->step->ino;
    if (search->found)
        (void)snprintf(search->step->path, sizeof(search->step->path), "%.*s",
                       (int)entry->name.length, entry->name.bytes);
    *search->place = next;
    return !search->found && --search->names_left > 0;
}

/* An inode holds its parent but not its name, so the parent is searched. */
static int find_parent(struct upcall *upcall, const struct fs_call *call)
{
    struct search search = {IOCTL_ARGUMENT(upcall, struct private_ioc_parent), &upcall->cursor,
                            NAMES_PER_TURN, false};
    struct inode dir;
    int rc = inode_load(call, search.step->ino, &dir);
    if (rc == 0 && (!S_ISDIR(dir.mode) || dir.links == 0))
        return dir.links == 0 ? -ENOENT : -ENOTDIR;
    if (rc == 0)
        rc = inode_load(call, dir.place, &dir);
    if (rc == 0)
        rc = fs_list(call, &dir, upcall->cursor, consider, &search);
    if (rc < 0)
        return rc;
    if (search.names_left == 0)
        return wait_yield(upcall_waits(upcall));
    search.step->ino = dir.ino;
    return search.found ? 0 : -ENOENT; /* moved again, by someone who will see to it */
}

int ioctl_parent(struct upcall *upcall)
{
    struct private_ioc_parent *step = IOCTL_ARGUMENT(upcall, struct private_ioc_parent);
    if (!upcall_is_refresh(upcall->req))
        return -EPERM;
    struct view *view = step->view ? view_find(&upcall->server->views, step->view) : NULL;
    if (step->view && !view)
        return -ENOENT;
    if (view && step->ino == view->root) {
        (void)snprintf(step->path, sizeof(step->path), LAPSEFS_HIDDEN_NAME "/%" PRIu32 "/%" PRIu64,
                       view->uid, view->tree.id);
        step->view = view->parent ? view->parent->tree.id : 0;
        return 0;
    }
    upcall->target.tree = tree_of(view);
    return upcall_peek(upcall, find_parent);
}

int ioctl_generation(struct upcall *upcall)
{
    uint64_t *argument = IOCTL_ARGUMENT(upcall, uint64_t);
    struct inode *inode = &upcall->request.answer.inode;
    if (!upcall_is_refresh(upcall->req))
        return -EPERM;
    if (!nodes_resolve(&upcall->server->cache.nodes, *argument, &upcall->target) ||
        upcall->target.ino != *argument)
        return -ESTALE;
    /* A replica may have deleted the inode, and a member's generations need only the number. */
    *inode = (struct inode){.ino = *argument};
    const int rc = upcall->server->cluster ? 0 : upcall_run(upcall, upcall_load);
    if (rc == 0)
        *argument = reply_generation(upcall->server, inode->ino, inode);
    return rc;
}
