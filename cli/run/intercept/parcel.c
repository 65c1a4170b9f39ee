#include "cli/run/intercept/parcel.h"

#include <string.h>
#include <sys/socket.h>

/* Room for one descriptor, and the one byte that must go with it. */
struct parcel {
    struct msghdr message;
    struct iovec part;
    char byte;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
};

static void parcel_init(struct parcel *parcel)
{
    *parcel = (struct parcel){.part = {&parcel->byte, 1}};
    parcel->message = (struct msghdr){.msg_iov = &parcel->part,
                                      .msg_iovlen = 1,
                                      .msg_control = parcel->control,
                                      .msg_controllen = sizeof(parcel->control)};
}

void parcel_send(int socket, int fd, char label)
{
    struct parcel parcel;
    parcel_init(&parcel);
    parcel.byte = label;
    struct cmsghdr *header = CMSG_FIRSTHDR(&parcel.message);
    *header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(fd)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(header), &fd, sizeof(fd));
    (void)sendmsg(socket, &parcel.message, MSG_NOSIGNAL);
}

int parcel_receive(int socket, char *label)
{
    struct parcel parcel;
    parcel_init(&parcel);
    int fd = -1;
    if (recvmsg(socket, &parcel.message, MSG_CMSG_CLOEXEC) > 0 && CMSG_FIRSTHDR(&parcel.message))
        memcpy(&fd, CMSG_DATA(CMSG_FIRSTHDR(&parcel.message)), sizeof(fd));
    *label = parcel.byte;
    return fd;
}
