import { type Loop, retryForever, startLoop } from '#runtime/async/loop'
import type { Logger } from '#runtime/log'
import { MINUTE } from '#runtime/time'
import { type CertificateSigner, type Credential, credentialStatus, ensureCertificate } from './credential.ts'

const describeTask = ({ certFile }: Credential): string => `obtain the certificate ${certFile}`

export function renewInBackground(credential: Credential, sign: CertificateSigner, log: Logger): Loop {
  return startLoop({ task: describeTask(credential), log, maxRetryMs: MINUTE }, async () => {
    await ensureCertificate(credential, sign)
    // Timers stand still while a machine sleeps, so a longer pause could let the certificate expire.
    return MINUTE
  })
}

/** Waits for a first certificate if there is no usable one, then renews it in the background. */
export async function keepCertified(credential: Credential, sign: CertificateSigner, log: Logger): Promise<Loop> {
  if ((await credentialStatus(credential)) === 'unusable') {
    await retryForever({ task: describeTask(credential), log, maxRetryMs: 100 }, () =>
      ensureCertificate(credential, sign),
    )
  }
  return renewInBackground(credential, sign, log)
}
