/** Matches each spelling of true and false. A frontend does not use it, since its protocol counts "on" as false. */
export const FLAG_PATTERN = /^(true|yes|y|on|1|false|no|n|off|0)$/i

export function isTrue(value: unknown): boolean {
  return /^(true|yes|y|on|1)$/i.test(String(value))
}
