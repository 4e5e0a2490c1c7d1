import { describeError, UserError } from '#runtime/errors'
import { parseJson } from '#runtime/formats/json'
import { compileValidator } from '#runtime/formats/schema'
import type { Logger } from '#runtime/log'
import { liveFile } from '#runtime/system/live-file'
import { type Reservation, Reservations } from '#types/kedifa'

export type ReservationMap = ReadonlyMap<string, Reservation>

/** Returns the operator's reservations by id. It returns the same map until their file changes. */
export type ReadReservations = () => ReservationMap

const checkReservations = compileValidator(Reservations)

export function reservationReader(file: string | undefined, log: Logger): ReadReservations {
  const none = new Map()
  if (!file) return () => none
  const read = liveFile(file, (text) => {
    const { sites } = checkReservations(parseJson(text, file), file)
    return new Map(sites.map((site) => [site.id, site]))
  })
  read()
  let lastCause = ''
  return () => {
    try {
      return read()
    } catch (cause) {
      // The cause goes to the log only, since it can quote an id.
      if (describeError(cause) !== lastCause) log.error(describeError(cause))
      lastCause = describeError(cause)
      throw new UserError({
        code: 'RESERVATIONS_UNREADABLE',
        status: 503,
        message: 'KeDiFa cannot read its file of reservations. Nothing was changed.',
        remedy: 'Its operator finds the cause in its log. Try again once the file is mended.',
      })
    }
  }
}
