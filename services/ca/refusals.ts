import { UserError } from '#runtime/errors'
import { formatDate } from '#runtime/time'

export const ENROL_AGAIN =
  'Enrol again: delete the certificate, send a request with "caucase --send-csr" or "slapstack ca enrol", and have a user of the CA sign it.'

export function expiredCertificate(at: number): UserError {
  return new UserError({
    code: 'EXPIRED',
    message: `This certificate expired on ${formatDate(at)}.`,
    remedy: ENROL_AGAIN,
  })
}

export function revokedCertificate(): UserError {
  const message = 'This certificate, or the new key, was revoked.'
  return new UserError({ code: 'REVOKED', message, remedy: `Make a new key. ${ENROL_AGAIN}` })
}

export function orderedCertificate(): UserError {
  const message = 'This certificate was ordered for its holder, who cannot renew it here.'
  return new UserError({ code: 'ORDERED', status: 403, message, remedy: 'Renew it where you got it: at the master.' })
}

export function foreignCertificate(): UserError {
  const remedy = 'Check the URL, and whether it is a service\'s certificate or a user\'s ("--mode user", "--users").'
  return new UserError({ code: 'FOREIGN', message: 'This CA did not issue that certificate.', remedy })
}

export function wrongSignature(): UserError {
  const message = "The envelope is not signed by the certificate's key."
  return new UserError({ code: 'BAD_SIGNATURE', message, remedy: 'Sign it with that key.' })
}

export function alreadyDone(message: string): UserError {
  return new UserError({ code: 'ALREADY_DONE', status: 409, message })
}

export function noRequest(): UserError {
  const message = 'No such request: it was rejected, or has lapsed.'
  return new UserError({ code: 'NO_REQUEST', status: 404, message, remedy: 'Send it again.' })
}

export function stillPending(id: string, isBarred: boolean): UserError {
  const message = `Request ${id} waits for a user of the CA to sign it${isBarred ? ', and its key was revoked' : ''}.`
  const remedy = isBarred
    ? 'Make a new key.'
    : `They run "slapstack ca sign ${id}", or name its file with --expect-service or --expect-user.`
  return new UserError({ code: 'PENDING', status: 404, message, remedy })
}

export function tooManyPending(limit: number): UserError {
  return new UserError({
    code: 'TOO_MANY_PENDING',
    status: 507,
    message: `${limit} requests already wait to be signed. Yours was not stored.`,
    remedy: 'Ask a user of the CA to sign or reject them: "slapstack ca list" shows them.',
  })
}

export function tooManyRenewals(limit: number): UserError {
  const message = `This certificate was renewed ${limit} times within a day.`
  return new UserError({ code: 'TOO_MANY_RENEWALS', status: 429, message, remedy: 'Renew it once it is due.' })
}
