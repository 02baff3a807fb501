/* Seccomp filters that kill. Each applies to the caller and to all that it starts afterwards. */
#ifndef TESTS_SUPPORT_SECCOMP_H
#define TESTS_SUPPORT_SECCOMP_H

void kill_on_call(long number);

/* Allows only what SystemCallFilter=@system-service does in systemd 252. */
void confine_as_service(void);

#endif
