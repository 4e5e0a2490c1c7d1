import { pinOf, readCertificates } from '#pki/trust'
import { UserError } from '#runtime/errors'
import { parseJson } from '#runtime/formats/json'
import { SECOND } from '#runtime/time'
import type { Authorities } from '#types/identity'
import { MASTER_NAME } from '#types/names'
import { apiPath } from './paths.ts'
import { ReplicaPools } from './replica-pools.ts'

/**
 * Fetches the master's CA certificates without verifying the server. The request carries no secret, and the caller
 * trusts the answer only if it matches the pin.
 */
async function fetchUnverified(url: string): Promise<string> {
  const options = { connect: { rejectUnauthorized: false }, maxResponseSize: 64 * 1024, headersTimeout: 10 * SECOND }
  const replicas = new ReplicaPools({ url, name: MASTER_NAME }, options)
  return replicas
    .attempt({ isRepeatable: true }, async ({ pool }) => {
      return (await pool.request({ method: 'GET', path: apiPath(['authorities']) })).body.text()
    })
    .finally(() => replicas.close())
}

function certificatesIn(answer: string): ReturnType<typeof readCertificates> | [] {
  try {
    return readCertificates((parseJson(answer, 'The answer') as Authorities).authorities, 'The answer')
  } catch {
    return []
  }
}

/** Returns the CA's certificates in PEM, if they match the pin that an enrolment token carries after its "_". */
export async function pinnedAuthorities(masterUrl: string, token: string): Promise<string> {
  const [, pin] = /^[a-z0-9]+_([0-9a-f]{64})$/.exec(token) ?? []
  if (!pin) {
    const remedy = 'Copy all of it again: letters and digits, with one "_" among them.'
    throw new UserError({ code: 'BAD_TOKEN', message: 'This is not a whole enrolment token.', remedy })
  }
  const certificates = certificatesIn(await fetchUnverified(masterUrl))
  if (certificates.length > 0 && pinOf(certificates) === pin) return certificates.join('')
  throw new UserError({
    code: 'WRONG_CA',
    message: `What answers at ${masterUrl} does not have the CA that the token names. The token was not sent.`,
    remedy: 'Check the URL. If it is right, make a new token: the CA may just have been renewed.',
  })
}
