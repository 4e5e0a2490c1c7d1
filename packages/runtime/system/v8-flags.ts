// Once a flag has changed, V8 refuses all cached bytecode, also that of Node's own modules. So each is set late.
import { setFlagsFromString } from 'node:v8'

export function tuneForLongLife(): void {
  // By default V8 lets garbage grow to several times the live heap, and long polls leave much of it.
  setFlagsFromString('--heap-growing-percent=15')
  // The young heap has the size that a start needs. Under load V8 would double it again, for little speed.
  setFlagsFromString('--semi-space-growth-factor=1')
}
