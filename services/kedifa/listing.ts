import { UserError } from '#runtime/errors'
import { liveFile } from '#runtime/files'
import { parseJson } from '#runtime/json'
import { checker } from '#runtime/schema'
import { type Reservation, Reservations } from '#types/kedifa'

/** The ids that the operator has reserved, as they are now. The same map is returned until the file changes. */
export type Listing = () => ReadonlyMap<string, Reservation>

const checkReservations = checker(Reservations)

export function listingOf(file: string | undefined): Listing {
  const none = new Map()
  if (!file) return () => none
  const read = liveFile(file, (text) => {
    const { sites } = checkReservations(parseJson(text, file), file)
    return new Map(sites.map((site) => [site.id, site]))
  })
  read()
  return () => {
    try {
      return read()
    } catch (cause) {
      // The cause goes to the log only, since it can quote an id.
      throw new Error(`The reservations cannot be read: ${cause instanceof UserError ? cause.message : cause}`)
    }
  }
}
