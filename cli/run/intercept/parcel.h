/* Sending a descriptor through a Unix socket, with one byte that says what it is. */
#ifndef CLI_RUN_INTERCEPT_PARCEL_H
#define CLI_RUN_INTERCEPT_PARCEL_H

void parcel_send(int socket, int fd, char label);
/* -1 if the socket is shut down first. */
int parcel_receive(int socket, char *label);

#endif
